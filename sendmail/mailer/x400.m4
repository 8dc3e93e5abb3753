PUSHDIVERT(-1)
# x400milter: the mailers x400 (LMTP) and x400pipe (a command). They use the rule sets of the smtp mailer.
#
# Unlike the smtp mailer they have no L=, which would break long lines. Flag 8 keeps 8-bit bodies as they
# are, and flag u the case of addresses. The pipe lacks flag m: a command has one exit code, so it must
# get one recipient at a time. It is not given NOTIFY, whose macro may hold the value of another recipient.
# Without r=, Sendmail would split a mail into X.400 messages of 100 recipients.

ifdef(`_MAILER_smtp_', `', `errprint(`*** ERROR: MAILER(smtp) must come before MAILER(x400)
')')
_DEFIFNOT(`X400_MAILER_ARGS', `FILE /var/spool/x400milter/lmtp.sock')
_DEFIFNOT(`X400_PIPE_PATH', `/usr/local/bin/x400milter')
_DEFIFNOT(`X400_PIPE_CONFIG', `/etc/x400milter/x400milter.toml')
_DEFIFNOT(`X400_PIPE_USER', `x400milter:x400milter')
POPDIVERT

######################################
###   X.400 gateway (x400milter)   ###
######################################

# With a domain added, the name that stands for the null sender would pass for a real one.
SEnvFromX400Pipe
R$n			$@ $n
R$*			$@ $>EnvFromSMTP $1

Mx400,		P=[IPC], F=_MODMF_(`mDFMuXz80', `X400'), S=EnvFromSMTP/HdrFromSMTP, R=EnvToSMTP,
		E=\r\n, r=1000, T=DNS/RFC822/SMTP,
		A=X400_MAILER_ARGS
Mx400pipe,	P=X400_PIPE_PATH, F=_MODMF_(`DFMunS8', `X400PIPE'), S=EnvFromX400Pipe/HdrFromSMTP, R=EnvToSMTP,
		U=X400_PIPE_USER, D=/, T=DNS/RFC822/X-Unix,
		A=x400milter pipe -c X400_PIPE_CONFIG --from=$g --envid=${dsn_envid} --ret=${dsn_ret} -- $u

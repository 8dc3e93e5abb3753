divert(-1)
# x400milter: accept mail for the X.400 domain, and optionally consult the milter.
#
# The first argument is the domain of the gateway. The second is the path of the milter socket.
# Put this feature after every other mail filter, so that it sees only what the others let through.
#
# Class P makes the domain canonical as it stands. It then needs no DNS entry, as a sender or a recipient.
# The filter has no F= flag: while it is down other mail flows, and X.400 mail waits for the mailer.

ifelse(defn(`_ARG_'), `', `errprint(`*** ERROR: FEATURE(x400milter) needs the domain of the gateway
')')
RELAY_DOMAIN(defn(`_ARG_'))
ifelse(_ARG2_, `', `', `INPUT_MAIL_FILTER(`x400milter', `S=local:'_ARG2_`, T=S:1m;R:1m;E:5m')')

LOCAL_CONFIG
# The X.400 domain
`CP'defn(`_ARG_')
`C{X400Domain}'defn(`_ARG_')
# The other domains behind the gateway
FP-o /etc/mail/x400_domains
F{X400Domain}-o /etc/mail/x400_domains

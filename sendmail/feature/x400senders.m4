divert(-1)
# x400milter: only clients that may relay can send into X.400. Bounces pass, whoever sends them.
#
# The domains are those of the class X400Domain, which the feature x400milter fills.
# Local_check_rcpt leaves the address as it was, so rules of the site may follow.
# A mark goes before each answer of another rule set. Without it, an answer that starts with $# would end
# ours at once, and Sendmail takes any such answer but $#error for consent.

LOCAL_RULESETS
SLocal_check_rcpt
R$*			$: $1 $| $>X400Senders $1
R$* $| $#$*		$#$2
R$* $| $*		$: $1

SX400Senders
R$*			$: <?> $>ParseRecipient $1
R<?> $* < @ $* $={X400Domain} > $*	$: <X400> $&f
R<?> $*			$@ OK			not for X.400
R<X400>			$@ OK			a bounce
R<X400> <>		$@ OK
R$*			$: <X400> $&{auth_type}
R<X400> $={TrustAuthMech}	$@ OK
R$*			$: <TLS> $>RelayTLS
R<TLS> RELAY		$@ OK
R<TLS> $# RELAY		$@ OK
R$*			$: <client> $>Relay_ok $1
R<client> RELAY		$@ OK
R<client> $#TEMP $+	$#error $1
R$*			$#error $@ 5.7.1 $: "550 Only local users may send to X.400"
divert(0)dnl

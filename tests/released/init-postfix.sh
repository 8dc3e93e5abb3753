# What `init --mta postfix --transport pipe --milter check` of release 0.1.0 did to the MTA.
# The sockets lie inside Postfix's chroot. The directory's group lets Postfix in.
install -d -o x400milter -g postfix -m 2750 /var/spool/postfix/x400milter
cd /etc/postfix

[ -e x400_transport ] || cat >x400_transport <<'END'
# The domains behind the gateway, one a line. Run "postfix reload" after a change.
# The right side is x400:unix:x400milter/lmtp.sock for LMTP, and x400pipe: for the pipe.
x400.example.org  x400pipe:
END

grep -q '^x400 ' master.cf || cat >>master.cf <<'END'

# x400milter: mail to X.400. By default Postfix would break lines of more than 998 bytes.
x400      unix  -       -       y       -       -       lmtp
  -o syslog_name=postfix/x400
  -o lmtp_line_length_limit=0
  -o disable_mime_output_conversion=yes

# x400milter: mail from X.400. No milter sees it, and its header stays as the gateway wrote it.
127.0.0.1:10400 inet n  -       y       -       -       smtpd
  -o syslog_name=postfix/from-x400
  -o smtpd_milters=
  -o local_header_rewrite_clients=
  -o cleanup_service_name=x400cleanup
x400cleanup unix n      -       y       -       0       cleanup
  -o syslog_name=postfix/from-x400
  -o message_drop_headers=
END
grep -q '^x400pipe ' master.cf || cat >>master.cf <<'END'

# x400milter: mail to X.400 through a command. Flag q keeps the quotes of a local part with spaces.
x400pipe  unix  -       n       n       -       8       pipe
  flags=q user=x400milter null_sender=
  argv=/usr/local/bin/x400milter pipe -c /etc/x400milter/x400milter.toml -f ${sender} -- ${recipient}
END

# Prints the setting $1 with $2 at the end of its list.
with() {
    now=$(postconf -h "$1")
    case "$now" in *"$2"*) echo "$1 = $now" ;; *) echo "$1 = ${now:+$now, }$2" ;; esac
}
set --
# x400milter: settings for main.cf. Add each value to the end of the list that is there already.

# Accept mail for the X.400 domains, and hand it to the gateway.
set -- "$@" "$(with relay_domains texthash:/etc/postfix/x400_transport)"
set -- "$@" "$(with transport_maps texthash:/etc/postfix/x400_transport)"
# x400milter: a command has one exit code, so the pipe must get one recipient at a time.
set -- "$@" 'x400pipe_destination_recipient_limit = 1'
# x400milter: the milter. Keep it last in the list, so that it sees only what the others let through.
# While it is down other mail flows, and X.400 mail waits in the queue for the transport.
# The path is relative to the queue directory, so it holds inside the chroot and outside.
set -- "$@" "$(with smtpd_milters '{ unix:x400milter/milter.sock, default_action=accept }')"

if [ -n "$(postconf -h relay_recipient_maps)" ]; then
    [ -e x400_recipients ] || cat >x400_recipients <<'END'
# For sites that set relay_recipient_maps: O/R addresses cannot be listed, so admit the whole domain.
@x400.example.org  OK
END
    set -- "$@" "$(with relay_recipient_maps texthash:/etc/postfix/x400_recipients)"
fi
postconf -e "$@"
if postfix status 2>/dev/null; then postfix reload; else echo "Postfix is not running: start it" >&2; fi

# What `init --mta sendmail --transport pipe --milter check` of release 0.1.0 did to the MTA.
# Sendmail refuses a socket whose directory a group or the world can write to.
install -d -o x400milter -g x400milter -m 2750 /var/spool/x400milter

install -m 0644 "$CHECKOUT"/sendmail/feature/x400milter.m4 /usr/share/sendmail/cf/feature/
install -m 0644 "$CHECKOUT"/sendmail/mailer/x400.m4 /usr/share/sendmail/cf/mailer/
cd /etc/mail

cat >x400milter.mc <<'END'
FEATURE(`x400milter', `x400.example.org', `/var/spool/x400milter/milter.sock')dnl
define(`X400_PIPE_PATH', ``/usr/local/bin/x400milter'')dnl
define(`X400_PIPE_CONFIG', ``/etc/x400milter/x400milter.toml'')dnl
END

# Features go before the first MAILER line, and our mailers after the last.
feature() { sed -i "0,/^MAILER/s||$1dnl\\n&|" sendmail.mc; }
grep -q '^FEATURE(.\?mailertable' sendmail.mc || feature "FEATURE(\`mailertable')"
grep -q x400milter.mc sendmail.mc || feature "include(\`/etc/mail/x400milter.mc')"
grep -q '^MAILER(.x400' sendmail.mc || printf '\n%s\n' "MAILER(\`x400')dnl" >>sendmail.mc

grep -qsE '^[^#]*[[:space:]]x400(pipe)?:' mailertable || cat >>mailertable <<'END'
# The domains behind the gateway, one a line. The mailer is x400 for LMTP, and x400pipe for the pipe.
x400.example.org	x400pipe:[localhost]
END

makemap hash mailertable <mailertable
m4 sendmail.mc >sendmail.cf.new
mv sendmail.cf.new sendmail.cf

# A running Sendmail reads its configuration again on SIGHUP.
pid_file=$(sed -n 's/^O PidFile=//p' sendmail.cf)
kill -HUP "$(head -n 1 "${pid_file:-/var/run/sendmail.pid}" 2>/dev/null)" 2>/dev/null ||
    echo "Sendmail is not running: start it" >&2

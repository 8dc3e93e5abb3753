# Example alert rules for Prometheus. They expect a scrape job called x400milter.
groups:
  - name: x400milter
    rules:
      - alert: X400GatewayDown
        expr: up{job="x400milter"} == 0 or x400milter_healthy == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The agent is down, has no engine, or its queue is full or damaged. Run `x400milter status`.
      - alert: X400PeerDown
        expr: x400milter_peer_down == 1 and on (instance, peer) x400milter_queue_messages{state="queued"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} cannot be reached. Run `x400milter ping {{ $labels.peer }}`."
      - alert: X400PeerCannotCall
        expr: x400milter_peer_refused == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Calls from {{ $labels.peer }} are refused. `x400milter status` says why."
      - alert: X400MailIsLate
        expr: x400milter_queue_oldest_seconds > 3600 unless on (instance, peer) x400milter_peer_silent == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Mail for {{ $labels.peer }} has waited for more than an hour."
      - alert: X400MailSetAside
        expr: x400milter_queue_messages{state="aside"} > 0
        labels: { severity: warning }
        annotations:
          summary: Nobody else hears of this mail. Run `x400milter queue show --state aside`.
      - alert: X400ManyFailures
        expr: increase(x400milter_recipients_total{event="failed"}[15m]) > 20
        labels: { severity: warning }
        annotations:
          summary: Many recipients are being returned. The console lists them.
      - alert: X400ReportOverdue
        expr: x400milter_overdue_messages > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} owes a report or an acknowledgement. Run `x400milter track --outcome overdue`."
      - alert: X400CertificateExpires
        expr: x400milter_certificate_expiry_seconds < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate in {{ $labels.setting }} expires within 14 days."

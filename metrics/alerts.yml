# Example alert rules for Prometheus. Each runbook entry is in docs/operations.md.
groups:
  - name: troth
    rules:
      - alert: TrothHeuristicOutcome
        expr: troth_heuristic_transactions > 0
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.manager }}: a branch ended against the decision, so the data is split"
          runbook: A heuristic outcome
      - alert: TrothTransactionStuck
        expr: troth_oldest_unfinished_age_seconds > 60
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.manager }}: a prepared transaction holds its locks. Run troth status"
      - alert: TrothInDoubt
        expr: increase(troth_transactions_total{outcome="in_doubt"}[10m]) > 0
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.manager }}: a caller was not told its outcome. The cause is the {{ $labels.cause }}"
      - alert: TrothResourceDown
        expr: troth_resource_up == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.manager }}: resource {{ $labels.resource }} does not answer"
          runbook: A database is down
      - alert: TrothPoolExhausted
        expr: troth_pool_waiting > 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.manager }}: transactions wait for a connection of {{ $labels.resource }}"
      - alert: TrothJournalSlow
        expr: >
          histogram_quantile(0.99, sum by (manager, le) (rate(troth_journal_sync_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.manager }}: the journal's disk is slow"

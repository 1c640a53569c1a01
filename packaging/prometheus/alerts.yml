# Add this file to rule_files, and scrape the address of `hibachi serve --metrics` under the job name "hibachi".
groups:
  - name: hibachi
    rules:
      - alert: HibachiDown
        expr: up{job="hibachi"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The cache on {{ $labels.instance }} does not answer
          description: Start it again. Do not use its arrays without it, since they may lack dirty data.
      - alert: HibachiFailing
        expr: hibachi_health{status="failing"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Hosts of the cache on {{ $labels.instance }} get errors or wait
          description: '"hibachi status" and /health name the cause.'
      - alert: HibachiCacheMirrorDegraded
        expr: hibachi_cache_array_state{state="ok"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The array under the cache on {{ $labels.instance }} is not whole
          description: Dirty data may have only one copy. Run "hibachi flush", and replace the drive that "hibachi raid status" names.
      - alert: HibachiCacheDeviceFailed
        expr: hibachi_cache_failed == 1
        labels: { severity: critical }
        annotations:
          summary: The cache device on {{ $labels.instance }} is failing
          description: Run "hibachi flush" to save what can be read, then replace the device.
      - alert: HibachiDataLost
        expr: hibachi_volume_lost_bytes > 0
        labels: { severity: critical }
        annotations:
          summary: Volume {{ $labels.volume }} has {{ $value | humanize1024 }}B of damaged dirty data
          description: Run "hibachi check" for the ranges, and restore them from a backup.
      - alert: HibachiVolumeUnavailable
        expr: hibachi_volume_state{state="ok"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The array of volume {{ $labels.volume }} is failing, stalled or missing
          description: Its dirty data is kept, and drains when the array is back. "hibachi status" has the cause.
      - alert: HibachiArrayDegraded
        expr: hibachi_array_state{state="ok"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: An array under volume {{ $labels.volume }} is not whole
          description: Replace the disk. "hibachi raid status" names it.
      - alert: HibachiCacheNotDurable
        expr: hibachi_cache_durable == 0
        labels: { severity: warning }
        annotations:
          summary: The cache on {{ $labels.instance }} does not survive a reboot
          description: Move it off tmpfs or the RAM disk.
      - alert: HibachiWritesWaiting
        expr: min_over_time(hibachi_waiting_writes[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Writes on {{ $labels.instance }} keep waiting for room
          description: Hosts write faster than the arrays take it. "hibachi advise" sizes a cache from a recording.
      - alert: HibachiSlowRequests
        expr: >-
          histogram_quantile(0.99, sum by (instance, volume, le) (rate(hibachi_request_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One request in a hundred to volume {{ $labels.volume }} takes over a second
          description: Hosts give up at about 30 seconds. Look at the array with "hibachi top".
      - alert: HibachiLongDrain
        expr: hibachi_drain_seconds > 3600
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A drain on {{ $labels.instance }} would take {{ $value | humanizeDuration }}
          description: Bound the dirty data with max-dirty or max-dirty-age.

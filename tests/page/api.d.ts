// The JSON that the page reads. Change this file with the Python that makes it.
// A time is seconds since 1970 if it is a number, and ISO 8601 in UTC if it is a string.

interface Routes {
  "api/status": Status;
  "api/stations": Station[];
  [volumes: `api/volumes?${string}`]: Volume[];
  [radar: `api/radars/${string}`]: RadarDay | NoRadar;
}

type Status = RunningStatus | WaitingStatus;

/** From web/status.py. */
interface RunningStatus extends CommonStatus, ServicesStatus {
  volumes: { complete: number; partial: number; repaired: number };
}

/** While the daemon cannot open its state. Its lists are empty, apart from `problems`. */
interface WaitingStatus extends CommonStatus, Partial<Record<keyof ServicesStatus, undefined>> {
  volumes: {};
}

interface CommonStatus {
  version: string;
  time: number;
  uptime: number;
  simulated: boolean;
  ready: boolean;
  verdict: Verdict;
  problem: string | null;
  problems: Problem[];
  has_radar: boolean;
  upstreams: Source[];
  outputs: Output[];
  radars: Radar[];
}

/** From each service's `status()`. One that is not in use gives null. */
interface ServicesStatus {
  backfill: Backfill | null;
  bucket: Bucket | null;
  clock: { steps: number; last_step: { seconds: number; time: number } | null };
  disks: Disk[];
  downstreams: Downstream[];
  feeds: Feed[];
  lost: { window: number; count: number; by_site: Record<string, number>; newest: LostVolume[] };
  pictures: { available: boolean; how_to_install: string | null; worker_running: boolean; waiting: number };
  pqact: PqactTable[];
  queue: Queue | null;
  retention: Retention;
  rtstats: Rtstats | null;
  scour: Scour | null;
  server: Server | null;
  spool: Spool;
  standbys: Standby[];
}

type Tone = "good" | "warn" | "bad";

interface Verdict {
  tone: Tone;
  text: string;
  sentence: string;
}

interface Problem {
  area:
    | "disk" | "config" | "clock" | "upstream" | "feed" | "bucket" | "folder" | "queue" | "insert" | "pqact" | "exec" | "relay"
    | "output" | "retention" | "archive" | "scour" | "rtstats" | "radar" | "web" | "log";
  subject: string;
  what: string;
  since: number;
  cause: string;
  cure: string;
  pauses_reading: boolean;
}

interface Source {
  name: string;
  kind: "ldm" | "push" | "pipe" | "bucket" | "repair";
  host: string | null;
  request: string | null;
  never_delivered: boolean;
  connected: boolean;
  detail: string;
  products: number;
  bytes: number;
  first: number;
  declined: number;
  reconnects: number;
  latency: number | null;
  worst_latency: number | null;
  last_product: number | null;
}

interface Feed {
  name: string;
  state: "ok" | "catching up" | "late" | "silent";
  products: number;
  bytes: number;
  products_per_minute: number;
  bytes_per_second: number;
  latency: number | null;
  late_after: number;
  last_product: number;
  day: [products: number, bytes: number, latency: number | null][];
}

interface Standby {
  name: string;
  active: boolean;
  reason: string;
  since: number;
}

interface Output {
  name: string;
  delivered: number;
  failures: number;
  dropped: number;
  backlog: number;
  failed: number;
  rerun: string | null;
  trouble: string | null;
}

interface Radar {
  site: string;
  place: string | null;
  simulated: boolean;
  state: "silent" | "missing" | "waiting" | "ok";
  troubled: boolean;
  remark: string;
  last_record: number | null;
  data_time: number | null;
  data_state: "current" | "old" | "ahead" | null;
  scan_pattern: number | null;
  health: Health | null;
  awaited: number;
  missing: number | null;
  lost: number;
  volume: Progress | null;
}

interface Health {
  operability: string;
  state: string;
  alarms: string[];
  build: string | null;
  transmitter_power: number | null;
  calibration_correction: number | null;
  concern: string;
  summary: string;
  urgency: number;
}

interface Progress {
  time: string;
  number: number;
  name: string;
  open: boolean;
  records: number;
  highest: number;
  end: number | null;
  joined_at: number;
  holes: number[];
  out_of_order: number[];
}

interface Backfill {
  name: string;
  max_age: number;
  working_on: string[];
  volumes: Record<string, number>;
  bytes: number;
  gap_count: number;
  volumes_awaited: number;
  gaps: unknown[];
}

interface Bucket {
  name: string;
  role: "source" | "repair";
  polling: boolean;
  max_requests_per_second: number;
  requests: { ok: number; not_found: number; error: number };
  slow_downs: number;
  radars: number;
  seconds_behind: number;
  radars_behind: string[];
  notifications: Record<string, number> | null;
}

interface Disk {
  name: string;
  holds: string[];
  path: string;
  size: number;
  used: number;
  free: number;
  percent_used: number;
  bytes_per_day: number;
  volume_bytes_per_day: number;
  other_bytes_per_day: number;
  days_left: number | null;
  tone: Tone;
}

interface Downstream {
  host: string;
  address: string;
  request: string;
  mode: "primary" | "alternate" | "notify";
  state: "starting" | "current" | "behind" | "stuck";
  since: number;
  products: number;
  bytes: number;
  declined: number;
  lag_seconds: number;
  behind: number;
  missed: number;
}

interface PqactTable {
  file: string;
  removed: boolean;
  behind: number;
  missed: number;
  programs: number;
  entries: PqactEntry[];
}

interface PqactEntry {
  entry: string;
  feed: string;
  pattern: string;
  action: string;
  state: "failing" | "has_failed" | "busy" | "ok" | "unused";
  matches: number;
  served: number;
  failures: number;
  failures_in_a_row: number;
  failed: number;
  rerun: string | null;
  dropped: number;
  backlog: number;
  backlog_bytes: number;
  last_error: string | null;
  last_error_at: number | null;
}

interface Queue {
  products: number;
  bytes: number;
  reserved_bytes: number;
  max_size: number;
  max_age: number | null;
  minutes_held: number;
  minutes_when_full: number | null;
  newest_age_seconds: number | null;
  duplicates: number;
}

interface Retention {
  summary: string;
  max_age: number | null;
  max_size: number | null;
  kept_bytes: number | null;
  removed_files: number;
  removed_bytes: number;
  removed_unread_files: number;
}

interface Rtstats {
  address: string;
  reports: number;
  failures: number;
  last_success: number | null;
  collectors: { address: string; last_success: number | null }[];
}

interface Scour {
  file: string;
  interval: number;
  rounds: number;
  last_round: number | null;
  removed_files: number;
  removed_bytes: number;
  failures: number;
  rules: unknown[];
}

interface Server {
  address: string;
  listening: boolean;
  /** The host of each connection, so one may be there twice. */
  pushers: string[];
  refusals: { host: string; reason: string; request: string; cure: string; count: number; last: number }[];
}

interface Spool {
  bytes: number;
  open_volumes: number;
  repair_windows: number;
  repair_windows_closed_early: number;
  parked_files: number;
  parked_bytes: number;
}

/** From level2/stations.py. */
interface Station {
  site: string;
  name: string;
  region: string;
  region_name: string;
  latitude: number;
  longitude: number;
  kind: "NEXRAD" | "TDWR" | "simulated";
}

/** From web/volumes.py. */
interface RadarDay {
  site: string;
  since: number;
  until: number;
  now: number;
  volumes: Volume[];
  suggestion: { site: string; place: string } | null;
}

interface NoRadar {
  error: string;
  suggestion: RadarDay["suggestion"];
  volumes?: undefined;
}

/** From store/history.py. */
type Volume = ReceivedVolume | LostVolume;

interface CommonVolume {
  /** Only in a radar's day. */
  cure?: string | null;
  site: string;
  time: string;
  number: number;
  testbed: number;
  size: number;
  records: number;
}

interface ReceivedVolume extends CommonVolume {
  outcome: "complete" | "repaired" | "partial" | "open" | "waiting";
  version: string;
  path: string;
  removed: boolean;
  absent: boolean | null;
  waiting_since: string | null;
  missing: number[];
  end_missing: boolean;
  joined_late: boolean;
  first_arrival: string;
  last_arrival: string;
  finished: string | null;
  scan_pattern: number | null;
  sweeps_missing: number[] | null;
  sources: Record<string, number>;
  imported: boolean;
}

interface LostVolume extends CommonVolume {
  outcome: "lost";
  version: null;
  path: null;
  after: string;
  before: string;
  noticed: string;
}

CREATE TABLE IF NOT EXISTS troth_outbox (
  number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  box text COLLATE "C" NOT NULL,
  xid text COLLATE "C" NOT NULL,
  id text COLLATE "C" NOT NULL,
  topic bytea NOT NULL,
  order_key bytea,
  body bytea NOT NULL,
  sent_at bigint NOT NULL,
  due bigint NOT NULL DEFAULT 0,
  attempts int NOT NULL DEFAULT 0,
  last_error bytea
) WITH (vacuum_truncate = false);
CREATE INDEX IF NOT EXISTS troth_outbox_by_due ON troth_outbox (box, due, number);
CREATE INDEX IF NOT EXISTS troth_outbox_by_key ON troth_outbox (box, order_key, number) WHERE order_key IS NOT NULL;
CREATE TABLE IF NOT EXISTS troth_outbox_holds (
  xid text COLLATE "C" PRIMARY KEY,
  box text COLLATE "C" NOT NULL,
  since bigint NOT NULL
) WITH (vacuum_truncate = false);
CREATE TABLE IF NOT EXISTS troth_versions (name varchar(32) PRIMARY KEY, version int NOT NULL);
INSERT INTO troth_versions VALUES ('outbox', 1) ON CONFLICT DO NOTHING;
CREATE TABLE IF NOT EXISTS troth_marks (
  owner bytea,
  id bytea,
  mark smallint NOT NULL,
  ended_at bigint,
  calls bigint NOT NULL DEFAULT 1,
  PRIMARY KEY (owner, id));
CREATE INDEX IF NOT EXISTS troth_marks_by_age ON troth_marks (owner, ended_at);
CREATE TABLE IF NOT EXISTS troth_versions (name varchar(32) PRIMARY KEY, version int NOT NULL);
INSERT INTO troth_versions VALUES ('marks', 1) ON CONFLICT DO NOTHING;

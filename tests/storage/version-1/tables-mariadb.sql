CREATE TABLE IF NOT EXISTS troth_outbox (
  number bigint AUTO_INCREMENT PRIMARY KEY,
  box varbinary(129) NOT NULL,
  xid varbinary(160) NOT NULL,
  id varbinary(160) NOT NULL,
  topic varbinary(255) NOT NULL,
  order_key varbinary(255),
  body longblob NOT NULL,
  sent_at bigint NOT NULL,
  due bigint NOT NULL DEFAULT 0,
  attempts int NOT NULL DEFAULT 0,
  last_error blob,
  INDEX troth_outbox_by_due (box, due, number),
  INDEX troth_outbox_by_key (box, order_key, number)
) ENGINE = InnoDB ROW_FORMAT = DYNAMIC;
CREATE TABLE IF NOT EXISTS troth_outbox_holds (
  xid varbinary(160) PRIMARY KEY,
  box varbinary(129) NOT NULL,
  since bigint NOT NULL
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS troth_versions (name varchar(32) PRIMARY KEY, version int NOT NULL) ENGINE = InnoDB;
INSERT IGNORE INTO troth_versions VALUES ('outbox', 1);
CREATE TABLE IF NOT EXISTS troth_marks (
  owner varbinary(255),
  id varbinary(255),
  mark smallint NOT NULL,
  ended_at bigint,
  calls bigint NOT NULL DEFAULT 1,
  PRIMARY KEY (owner, id),
  INDEX troth_marks_by_age (owner, ended_at)
) ENGINE = InnoDB ROW_FORMAT = DYNAMIC;
CREATE TABLE IF NOT EXISTS troth_versions (name varchar(32) PRIMARY KEY, version int NOT NULL) ENGINE = InnoDB;
INSERT IGNORE INTO troth_versions VALUES ('marks', 1);

"""The settings that a round draws from. Themes are drawn first, so that a short list has its turn."""

from random import Random

from gauntlet.deployment.layout import Level, Make, Risk, Setting

# The settings of one choice go together.
Choice = tuple[Setting, ...]


def _each(level: Level, name: str, *values: str) -> list[Choice]:
    return [(Setting(level, name, value),) for value in values]


def _server(name: str, *values: str) -> list[Choice]:
    return _each(Level.SERVER, name, *values)


def _role(name: str, *values: str) -> list[Choice]:
    return _each(Level.ROLE, name, *values)


def _either(name: str, *values: str) -> list[Choice]:
    return _server(name, *values) + _role(name, *values)


def _binary_log(form: str, sync: str) -> Choice:
    return (
        Setting(Level.SERVER, "log_bin", "binary"),
        Setting(Level.SERVER, "binlog_format", form),
        Setting(Level.SERVER, "sync_binlog", sync, Risk.NONE if sync == "1" else Risk.UNSAFE),
    )


POSTGRES: dict[str, list[Choice]] = {
    "statement logging": [
        *_either("log_min_duration_statement", "0", "20", "200"),
        *_either("log_statement", "'all'"),
        *_server("log_duration", "on"),
    ],
    "other logging": [
        *_server("log_lock_waits", "on"),
        *_server("log_connections", "on"),
        *_server("log_min_messages", "info", "fatal"),
        *_server("log_error_verbosity", "verbose"),
    ],
    "messages": _either("client_min_messages", "error", "log", "debug1"),
    "timeouts": [
        *_either("statement_timeout", "300", "1500"),
        *_either("lock_timeout", "100"),
        *_role("idle_in_transaction_session_timeout", "500", "2000"),
        *_role("idle_session_timeout", "500", "2000"),
        *_server("deadlock_timeout", "50"),
        *_server("client_connection_check_interval", "100"),
    ],
    "commit mode": [
        (Setting(level, "synchronous_commit", value, Risk.OVERRIDDEN if value == "off" else Risk.NONE),)
        for level in (Level.SERVER, Level.ROLE)
        for value in ("local", "remote_write", "remote_apply", "off")
    ],
    "write-ahead log": [
        (Setting(Level.SERVER, "commit_delay", "2000"), Setting(Level.SERVER, "commit_siblings", "1")),
        (Setting(Level.SERVER, "fsync", "off", Risk.UNSAFE),),
        *_server("track_commit_timestamp", "on"),
        *_server("wal_level", "logical"),
        *_server("wal_compression", "on"),
        *_server("max_wal_size", "4MB"),
    ],
    "isolation": [
        *_either("default_transaction_isolation", "'repeatable read'", "'serializable'"),
        *_role("default_transaction_deferrable", "on"),
    ],
    "names": [
        *_role("search_path", '"Shop Floor", public', 'missing, public, "Shop Floor"', "public, pg_catalog"),
        *_role("role", "keeper"),
        *_role("quote_all_identifiers", "on"),
    ],
    "text": [
        *_either("bytea_output", "escape"),
        *_either("standard_conforming_strings", "off"),
        *_role("DateStyle", "'German'"),
        *_role("IntervalStyle", "iso_8601"),
        *_role("TimeZone", "'Asia/Kathmandu'"),
        *_role("client_encoding", "'LATIN1'"),
        *_role("extra_float_digits", "-10"),
        *_role("array_nulls", "off"),
        *_role("transform_null_equals", "on"),
    ],
    "statistics and plans": [
        *_server("track_activities", "off"),
        *_server("track_counts", "off"),
        *_role("plan_cache_mode", "force_generic_plan", "force_custom_plan"),
        *_role("enable_indexscan", "off"),
    ],
}

ROLLBACK_ON_TIMEOUT: Choice = (
    Setting(Level.SERVER, "innodb_rollback_on_timeout", "1"),
    Setting(Level.SERVER, "innodb_lock_wait_timeout", "1"),
)

MARIADB = {
    "logging": [
        *_server("general_log", "1"),
        (Setting(Level.SERVER, "slow_query_log", "1"), Setting(Level.SERVER, "long_query_time", "0.05")),
        *_server("log_warnings", "0", "9"),
    ],
    "messages": [
        *_server("lc_messages", "de_DE", "ja_JP"),
        *_role("sql_notes", "0"),
        *_role("max_error_count", "0"),
        *_role("session_track_state_change", "1"),
    ],
    "timeouts": [
        *_role("max_statement_time", "0.3", "1.5"),
        *_server("innodb_lock_wait_timeout", "1"),
        ROLLBACK_ON_TIMEOUT,
        *_role("wait_timeout", "1", "3"),
        *_role("idle_transaction_timeout", "1"),
    ],
    "commit": [
        *_role("autocommit", "0"),
        *_role("completion_type", "CHAIN", "RELEASE"),
        (Setting(Level.SERVER, "innodb_flush_log_at_trx_commit", "2", Risk.UNSAFE),),
    ],
    "isolation": _server("transaction_isolation", "READ-UNCOMMITTED", "READ-COMMITTED", "SERIALIZABLE"),
    "sql_mode": _role(
        "sql_mode",
        "''",
        "'ANSI'",
        "'ORACLE'",
        "'TRADITIONAL'",
        "'NO_BACKSLASH_ESCAPES'",
        "'EMPTY_STRING_IS_NULL'",
    ),
    "binary log": [_binary_log("ROW", "1"), _binary_log("MIXED", "1"), _binary_log("ROW", "0")],
    "text and limits": [
        *_server("character_set_server", "latin1", "utf8mb4"),
        *_server("default_time_zone", "+05:45"),
        *_server("thread_handling", "pool-of-threads"),
        *_role("sql_select_limit", "1"),
        *_role("sql_safe_updates", "1"),
    ],
}

SINCE_POSTGRES_14 = {"idle_session_timeout", "client_connection_check_interval"}

MYSQL = {
    "logging": [
        *_server("general_log", "1"),
        (Setting(Level.SERVER, "slow_query_log", "1"), Setting(Level.SERVER, "long_query_time", "0.05")),
        *_server("performance_schema", "OFF"),
    ],
    "messages": MARIADB["messages"],
    "timeouts": [
        *_role("max_execution_time", "300", "1500"),
        *_server("innodb_lock_wait_timeout", "1"),
        ROLLBACK_ON_TIMEOUT,
        *_role("wait_timeout", "1", "3"),
        *_role("lock_wait_timeout", "1"),
    ],
    "commit": MARIADB["commit"],
    "isolation": MARIADB["isolation"],
    "sql_mode": _role("sql_mode", "''", "'ANSI'", "'TRADITIONAL'", "'NO_BACKSLASH_ESCAPES'"),
    "binary log": [
        _binary_log("MIXED", "1"),
        _binary_log("ROW", "0"),
        *_server("skip_log_bin", "1"),
        *_server("max_binlog_size", "4096"),
        *_server("binlog_group_commit_sync_delay", "2000"),
        *_server("binlog_order_commits", "OFF"),
        (Setting(Level.SERVER, "gtid_mode", "ON"), Setting(Level.SERVER, "enforce_gtid_consistency", "ON")),
        *_server("gtid_mode", "OFF"),
    ],
    "text and limits": [
        *_server("character_set_server", "latin1"),
        *_server("default_time_zone", "+05:45"),
        *_server("sql_require_primary_key", "ON"),
        *_role("sql_select_limit", "1"),
        *_role("sql_safe_updates", "1"),
    ],
}

POOLER = [
    *_each(Level.POOLER, "default_pool_size", "20"),
    *_each(Level.POOLER, "server_round_robin", "1"),
    *_each(Level.POOLER, "server_lifetime", "1"),
    *_each(Level.POOLER, "server_reset_query_always", "1"),
    *_each(Level.POOLER, "pkt_buf", "16384"),
    *_each(Level.POOLER, "query_wait_timeout", "1"),
    *_each(Level.POOLER, "client_idle_timeout", "2"),
]


def draw_settings(
    random: Random, make: Make, postgres_version: int, *, has_pooler: bool
) -> tuple[Setting, ...]:
    themes = list({Make.POSTGRES: POSTGRES, Make.MARIADB: MARIADB, Make.MYSQL: MYSQL}[make].values())
    choices = [random.choice(theme) for theme in random.sample(themes, random.randint(1, 7))]
    if has_pooler:
        choices += random.sample(POOLER, random.randint(0, 3))
    if make is not Make.POSTGRES and random.random() < 0.5:
        choices += _each(Level.PRIVILEGE, "PROCESS", "granted")
    unknown = SINCE_POSTGRES_14 if postgres_version < 14 else set()
    return tuple(setting for choice in choices for setting in choice if setting.name not in unknown)

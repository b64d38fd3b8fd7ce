#include "resources/mariadb/server.hpp"

#include "resources/mariadb/flavour.hpp"

namespace troth::mariadb {
namespace {

using sql::check;

const char* const facts = R"(
  SELECT VERSION(), @@max_connections, @@log_bin, @@read_only, @@innodb_lock_wait_timeout,
         (SELECT GROUP_CONCAT(table_name ORDER BY table_name SEPARATOR ', ') FROM information_schema.tables
          WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE' AND engine <> 'InnoDB'))";

/// When MySQL starts, it takes a prepared branch's metadata locks again, and garbles any other character.
const char* const oddly_named_tables = R"(
  SELECT GROUP_CONCAT(table_name ORDER BY table_name SEPARATOR ', ') FROM information_schema.tables
  WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE' AND engine = 'InnoDB'
    AND REGEXP_LIKE(CONCAT(table_schema, table_name), '[^0-9A-Za-z_]', 'c'))";

Task<std::optional<Check>> examine_names(Server& server) {
  const Reply tables = co_await server.ask(oddly_named_tables);
  if (tables.text().empty()) co_return std::nullopt;
  co_return Check{
      Check::Level::note,
      "after a restart of the server, an ALTER TABLE can drop a prepared branch's rows in these tables, "
      "because of a character in their name or their database's: " +
          tables.text(),
      "run `troth recover` before each migration, or keep those names to ASCII letters, digits and _"};
}

Task<std::vector<Check>> examine_privileges(Server& server, std::string lock_wait_timeout) {
  const Reply list = co_await server.ask("XA RECOVER", code::branch_error);
  const Reply process =
      co_await server.ask("SELECT count(*) FROM information_schema.innodb_trx", code::no_privilege);
  const Server::Answer waits = co_await server.ask(lock_waits(), code::no_privilege, code::table_denied);
  const Reply schema = co_await server.ask("SELECT " + either("1", "@@performance_schema"));
  const std::string slow_deadlocks =
      "A deadlock across resources lasts until innodb_lock_wait_timeout, which is " + lock_wait_timeout +
      " s";

  std::vector<Check> checks;
  if (!list.ok()) checks.push_back(check(false, may_not_list, grant_to_list));
  if (!process.ok()) {
    checks.push_back(
        {Check::Level::note,
         "the user lacks PROCESS. " + slow_deadlocks + ", and recovery sees only this user's sessions",
         "GRANT PROCESS ON *.* to it"});
  }
  if (waits.error == code::table_denied) {
    checks.push_back({Check::Level::note, "the user may not see who holds a lock. " + slow_deadlocks,
                      "GRANT SELECT ON performance_schema.data_lock_waits to it"});
  }
  if (server.traits().is_blind_to_filters) {
    checks.push_back({Check::Level::note,
                      "the user may not see whether the binary log has filters. With one, a restart can drop "
                      "a branch that has written only by stored code, REPLACE or an upsert",
                      "GRANT REPLICATION CLIENT ON *.* to it"});
  }
  if (checks.empty()) checks.push_back({Check::Level::ok, "the user has the privileges that Troth needs"});
  if (schema.text() != "1")
    checks.push_back({Check::Level::note, "performance_schema is off. " + slow_deadlocks, "turn it on"});
  co_return checks;
}

}  // namespace

Task<std::vector<Check>> examine_vitals(Server& server) {
  const Server::Answer reply = co_await server.ask(
      "SELECT @@innodb_flush_log_at_trx_commit, @@log_bin, @@sync_binlog, @@binlog_format, " +
      either("@@GLOBAL.old_mode LIKE '%LOCK_ALTER_TABLE_COPY%'", "0") + ", " + redo_log_mode() + ", " +
      either("'ABORT_SERVER'", "@@binlog_error_action"));
  const Traits traits = server.traits();
  std::vector<Check> checks;
  if (traits.obstacle) checks.push_back(*traits.obstacle);
  if (reply.text(5) == "OFF") {
    checks.push_back(
        check(false, "InnoDB's redo log is off",
              "ALTER INSTANCE ENABLE INNODB REDO_LOG, or a crash can lose any prepare or commit"));
  }
  checks.push_back(check(reply.text(0) == "1" || reply.text(0) == "3",
                         "innodb_flush_log_at_trx_commit is " + reply.text(0),
                         "set it to 1, or a power loss can undo a prepare or a commit"));
  // With a binary log, InnoDB does not sync a commit, and after a crash goes by what that log has.
  if (reply.text(1) == "1") {
    checks.push_back(check(reply.text(2) == "1", "the binary log is on, and sync_binlog is " + reply.text(2),
                           "set sync_binlog = 1, or a power loss can undo a commit"));
    checks.push_back(check(reply.text(3) != "STATEMENT", "binlog_format is " + reply.text(3),
                           "set it to MIXED or ROW. InnoDB refuses to write at read committed otherwise, so "
                           "an outbox cannot relay"));
    if (reply.text(6) != "ABORT_SERVER") {
      checks.push_back(check(
          false, "binlog_error_action is " + reply.text(6),
          "set it to ABORT_SERVER. Otherwise the log may close, and a restart then drops prepared branches"));
    }
  }
  if (traits.copies_online) {
    const bool locks = reply.text(4) == "1";
    checks.push_back(check(locks,
                           std::string{"old_mode "} + (locks ? "has" : "lacks") + " LOCK_ALTER_TABLE_COPY",
                           "add it, or an ALTER TABLE after a crash can drop the rows of a prepared branch"));
  }
  bool needs_process = traits.is_blind_to_innodb;
  if (needs_process)
    needs_process = co_await server.may_drop_a_detached_branch(traits.copies_online, std::chrono::minutes{1});
  if (needs_process) {
    checks.push_back(
        check(false,
              std::string{"the user lacks PROCESS, and "} +
                  (traits.copies_online ? "this is MariaDB 11.2 or later" : "may have partitioned tables"),
              "GRANT PROCESS ON *.* to it, or a busy server can lose a commit whose session has ended"));
  }
  co_return checks;
}

Task<std::vector<Check>> examine(Server& server) {
  const Server::Answer reply = co_await server.ask(facts);
  std::vector<Check> checks(1,
                            Check{Check::Level::ok, server.address() + " answers, and is " + reply.text(0)});
  const std::size_t needed = server.options().pool + sql::own_connections;
  checks.push_back(check(
      std::stoul(reply.text(1)) >= needed,
      "max_connections is " + reply.text(1) + ", and the pool and recovery need " + std::to_string(needed),
      "raise max_connections, or lower pool"));
  const std::vector<Check> vitals = co_await examine_vitals(server);
  checks.insert(checks.end(), vitals.begin(), vitals.end());
  if (reply.text(2) == "1") {
    checks.push_back({Check::Level::note,
                      "it may have replicas. A failover to one can lose commits, also a semi-synchronous one",
                      "after a crash, start this server again"});
  }
  if (server.is_exposed()) {
    checks.push_back({Check::Level::note,
                      "the connection is not encrypted, or its certificate is not verified",
                      "add ssl_ca=FILE or ssl_mode=verify_identity to the url"});
  }
  if (reply.text(3) != "0" && reply.text(3) != "OFF")
    checks.push_back(check(false, "read_only is on", "point the url at the primary"));
  if (!reply.text(5).empty()) {
    checks.push_back({Check::Level::note,
                      "these tables are not InnoDB, so a transaction may not write to them: " + reply.text(5),
                      "ALTER TABLE ... ENGINE = InnoDB"});
  }
  if (reply.identity.is_mysql) {
    const std::optional<Check> names = co_await examine_names(server);
    if (names) checks.push_back(*names);
  }

  const std::vector<Check> privileges = co_await examine_privileges(server, reply.text(4));
  checks.insert(checks.end(), privileges.begin(), privileges.end());
  co_return checks;
}

}  // namespace troth::mariadb

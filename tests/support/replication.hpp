#pragma once

#include "tests/support/catch.hpp"
#include "tests/support/servers.hpp"

namespace test {

/// Returns once the standby has replayed all that the primary has written.
inline void await_replay(Sql& primary, Sql& standby) {
  const std::string written = primary("SELECT pg_current_wal_lsn()").at(0);
  REQUIRE(eventually(
      [&] { return standby("SELECT pg_last_wal_replay_lsn() >= '" + written + "'").at(0) == "t"; }));
}

/// A PostgreSQL server with a streaming standby, which is not synchronous until it is told to be.
class Replicated {
 public:
  /// Whether commits wait for the standby. It need not be running.
  void set_synchronous(bool waits) {
    const std::string names = waits ? "standby" : "";
    sql_("ALTER SYSTEM SET synchronous_standby_names = '" + names + "'");
    sql_("SELECT pg_reload_conf()");
    // Sessions learn of it through the checkpointer, which reads its settings before it takes a request.
    REQUIRE(eventually([&] { return sql_("SHOW synchronous_standby_names").at(0) == names; }));
    sql_("CHECKPOINT");
  }

  /// Returns once the standby has all that was written, and has stopped.
  void lose_standby() {
    const std::string written = sql_("SELECT pg_current_wal_insert_lsn()").at(0);
    sql_("SELECT pg_logical_emit_message(true, 'test', '')");
    REQUIRE(eventually(
        [&] { return sql_.count("pg_stat_replication WHERE flush_lsn >= '" + written + "'") > 0; }));
    standby.tell("stop");
  }

  /// After `lose_standby`.
  void fail_over() {
    primary.tell("crash");
    standby.tell("start");
    standby.tell("promote");
  }

  PostgresServer primary;
  PostgresServer standby{{"--standby-of", std::to_string(primary.port())}};

 private:
  Sql sql_{postgres_url(primary.port())};
};

}  // namespace test

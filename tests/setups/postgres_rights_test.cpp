// PostgreSQL as a managed service gives it: no superuser, a password, and parts of the catalog withheld.

#include "tests/support/catch.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <troth/outbox.hpp>

#include <barrier>
#include <future>
#include <sstream>

using namespace troth;
using Fault = test::Relay::Fault;

namespace {

struct Service {
  Service() {
    test::Sql{test::postgres_url(server.port())}(
        "CREATE ROLE admin LOGIN CREATEROLE PASSWORD 'secret'; CREATE ROLE successor LOGIN PASSWORD 'secret' "
        "IN ROLE pg_signal_backend;"
        "SET ROLE admin; CREATE ROLE app LOGIN PASSWORD 'secret'");
  }

  test::PostgresServer server{
      {"--hba", "host all app,admin,successor all scram-sha-256", "password_encryption='scram-sha-256'"}};
};

/// Emptying a database does not undo what was revoked in its catalog, so none is used twice.
test::PostgresServer& managed_server() {
  static Service service;
  service.server.spare_databases.clear();
  return service.server;
}

/// The first that the text recommends, however its lines are wrapped.
std::string grant_in(const std::string& text) {
  const std::size_t start = text.find("GRANT");
  if (start == std::string::npos) throw std::runtime_error{"there is no GRANT in: " + text};
  std::istringstream words{text.substr(start)};
  std::string sql;
  for (std::string word; words >> word && (!sql.ends_with("; ") || word == "GRANT");) sql += word + " ";
  return sql;
}

struct Managed : test::World {
  Managed() : World(managed_server(), managed_server()) {
    for (test::Database* database : {&db_a, &db_b})
      database->sql("GRANT ALL ON SCHEMA public TO app; GRANT ALL ON keys TO app");
    log_in_as("app");
  }

  void log_in_as(const std::string& role) {
    url_a = db_a.url() + login_of(role);
    url_b = db_b.url() + login_of(role);
    config();
  }
  static std::string login_of(const std::string& role) { return "?password=secret&user=" + role; }

  /// On "a", every function whose name matches.
  void revoke(const std::string& pattern) {
    db_a.sql(db_a.sql("SELECT 'REVOKE EXECUTE ON FUNCTION ' || string_agg(oid::regprocedure::text, ', ') || "
                      "' FROM PUBLIC'"
                      " FROM pg_proc WHERE proname ~ '^(" +
                      pattern + ")$'")
                 .at(0));
  }
  void revoke_the_catalog() {
    revoke("pg_.*|set_config");
    db_a.sql("REVOKE SELECT ON ALL TABLES IN SCHEMA pg_catalog FROM PUBLIC");
  }
  std::string output_of(const std::string& name, int status) {
    const test::Finished finished = command({name});
    INFO(finished.out + finished.err);
    CHECK(finished.status == status);
    return finished.out + finished.err;
  }
};

}  // namespace

TEST_CASE_METHOD(Managed, "with the catalog withheld, the one GRANT that is named is all that is needed",
                 "[rights]") {
  CHECK_THAT(output_of("doctor", 0), !Contains("may not use"));
  revoke_the_catalog();
  const std::string grant = grant_in(output_of("doctor", 1));
  CHECK(grant_in(failure_to_commit()) == grant);
  close();
  db_a.sql(grant);

  commit(1);
  commit(2);
  strand(3, true);
  output_of("recover", 0);
  strand(4, false);
  output_of("recover", 0);
  CHECK(prepared() == 0);
  CHECK(keys() == Keys{1, 2, 3});
  close();

  std::string advice = output_of("doctor", 0);
  CHECK_THAT(advice, Contains("pg_terminate_backend") && Contains("pg_logical_emit_message"));
  for (; advice.find("GRANT") != std::string::npos; advice.erase(0, advice.find("GRANT") + 1))
    db_a.sql(grant_in(advice));
  CHECK_THAT(output_of("doctor", 0), !Contains("may not use"));
}

TEST_CASE_METHOD(Managed, "a shared journal and an outbox need no more than what is named", "[rights]") {
  lease = 10s;
  config();
  revoke_the_catalog();
  db_a.sql(grant_in(output_of("doctor", 2)));
  db_a.sql(grant_in(output_of("doctor", 2)));  // The journal's.
  const std::string advice = output_of("doctor", 0);
  db_a.sql(grant_in(advice.substr(advice.find("pg_namespace"))));

  auto& outbox = manager().add<Outbox>("out", a());
  std::atomic<int> delivered = 0;
  outbox.relay_to(callback_sink([&](const OutboxMessage&) { ++delivered; }));
  manager().run([&](Scope& tx) {
    write(tx, 1);
    tx.on(outbox).send("topic", "body");
  });
  CHECK(eventually([&] { return delivered > 0; }));
  CHECK(keys() == Keys{1});
  close();
  output_of("status", 0);
}

TEST_CASE_METHOD(Managed, "no transaction begins that recovery could not finish", "[rights]") {
  const std::string function = GENERATE("pg_xact_status", "pg_stat_get_activity", "pg_logical_emit_message");
  // Then what the server shows may not be durable, as with a standby.
  db_a.sql("ALTER DATABASE " + db_a.name + " SET synchronous_commit = off");
  revoke(function);
  const std::string grant = grant_in(failure_to_commit());
  CHECK_THAT(grant, Contains(function));
  CHECK(db_a.keys().empty());
  db_a.sql(grant);
  commit(2);
  CHECK(keys() == Keys{2});
}

TEST_CASE_METHOD(Managed, "what is revoked after a crash delays recovery, and changes no outcome",
                 "[rights]") {
  const auto [function, decided] = GENERATE(table<std::string, bool>(
      {{"pg_control_system", true}, {"pg_walfile_name", false}, {"pg_logical_emit_message", true}}));
  strand(1, decided);
  // A commit that recovery only finds counts once it has been confirmed.
  if (function == "pg_logical_emit_message") db_a.sql("COMMIT PREPARED '" + db_a.prepared().at(0) + "'");
  db_a.sql("ALTER DATABASE " + db_a.name + " SET synchronous_commit = off");
  revoke(function);
  const test::Finished hindered = command({"recover"});
  CHECK(hindered.status != 0);
  const std::string grant = grant_in(hindered.out + hindered.err);
  CHECK_THAT(grant, Contains(function));
  db_a.sql(grant);
  output_of("recover", 0);
  CHECK(prepared() == 0);
  CHECK(keys() == (decided ? Keys{1} : Keys{}));
}

TEST_CASE_METHOD(Managed, "a role that cannot see a restart does not guess at a lost commit", "[rights]") {
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port()) + login_of("app");
  revoke("pg_stat_get_bgwriter_stat_reset_time");
  options.background_recovery = false;
  commit(1);
  relay.at("COMMIT", Fault::lose_reply);
  CHECK_THAT(message_of<InDoubt>([&] { manager().run([&](Scope& tx) { insert(tx, a(), 2); }); }),
             Contains("has restarted since"));
  CHECK(db_a.keys() == Keys{1, 2});
  close();
}

TEST_CASE_METHOD(Managed, "a role that may end no session still sees that one has ended", "[rights]") {
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port()) + login_of("app");
  revoke("pg_terminate_backend");
  relay.at("PREPARE TRANSACTION", Fault::lose_reply);
  CHECK_THROWS_AS(commit(1), RolledBack);
  CHECK(eventually([&] { return prepared() == 0; }, 10s));
  CHECK(keys().empty());
  close();
}

TEST_CASE_METHOD(Managed, "a deadlock across resources is found from the locks alone", "[rights]") {
  revoke("pg_blocking_pids");
  options.deadlock_timeout = 200ms;
  open();
  std::barrier both{2};
  const auto loses = [&](Postgres& first, Postgres& second) {
    try {
      manager().run({.timeout = 20s}, [&](Scope& tx) {
        insert(tx, first, 1);
        both.arrive_and_wait();
        insert(tx, second, 1);
      });
      return false;
    } catch (const Deadlock&) {
      return true;
    }
  };
  auto other = std::async(std::launch::async, [&] { return loses(b(), a()); });
  const bool has_lost = loses(a(), b());
  CHECK(has_lost != other.get());
  CHECK(db_a.keys() == Keys{1});
}

TEST_CASE_METHOD(Managed, "a session is not taken for ended because another role cannot see its start",
                 "[rights]") {
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port()) + login_of("app");
  const auto is_rotated = std::make_shared<std::atomic<bool>>(false);
  pool.credentials = [is_rotated] { return Credentials{.user = *is_rotated ? "successor" : "app"}; };
  options.background_recovery = false;
  CHECK_THROWS(manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    *is_rotated = true;
    db_a.sql(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app' AND backend_xid IS "
        "NULL");
    relay.at("lost", Fault::lose_request);
    tx.on(a()).exec("SELECT 'lost'");
  }));
  CHECK(eventually([&] { return db_a.sql.count("pg_locks WHERE relation = 'keys'::regclass") == 0; }, 10s));
  close();
}

// From version 16 the creator of a role is a member of it, with no right to take it on.
TEST_CASE_METHOD(Managed, "doctor and recover agree on whose branches a role can finish", "[rights]") {
  strand(1, true);
  log_in_as("admin");
  const std::string advice = output_of("doctor", 1);
  CHECK_THAT(advice, Contains("cannot finish the branches of app"));
  CHECK(grant_in(output_of("recover", 1)) == grant_in(advice));
  CHECK(prepared() == 2);

  test::Sql{url_a}(grant_in(advice));
  output_of("doctor", 0);
  output_of("recover", 0);
  log_in_as("app");
  CHECK(keys() == Keys{1});
}

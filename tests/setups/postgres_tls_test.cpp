// PostgreSQL over TLS, with a role that logs in by its certificate.

#include "resources/postgres/transport.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/certificate.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

using namespace troth;

namespace {

struct Secured {
  Secured() { test::Sql{test::postgres_url(server.port())}("CREATE ROLE app LOGIN"); }

  test::Authority authority;
  test::Authority::Issued own = authority.issue("server", "DNS:localhost");
  test::Authority::Issued app = authority.issue("app");
  test::PostgresServer server{{"--tls", authority.file(), own.file(), own.key(), "--hba",
                               "hostssl all app all cert", "--hba", "host all app all reject"}};
};

Secured& secured() {
  static Secured one;
  return one;
}

std::string as(const test::Authority::Issued& client) {
  return " sslcert=" + client.file() + " sslkey=" + client.guarded_key();
}

/// A later setting overrides an earlier one.
std::string verified(const test::Database& database, int port) {
  return "host=localhost hostaddr=127.0.0.1 user=app sslmode=verify-full port=" + std::to_string(port) +
         " dbname=" + database.name + " sslrootcert=" + secured().authority.file() + as(secured().app);
}

struct OverTls : test::World {
  OverTls() : World(secured().server, secured().server) {
    for (test::Database* database : {&db_a, &db_b})
      database->sql("GRANT ALL ON SCHEMA public TO app; GRANT ALL ON keys TO app");
    url_a = verified(db_a, db_a.server.port());
    url_b = verified(db_b, db_b.server.port());
  }
};

}  // namespace

TEST_CASE_METHOD(OverTls, "transactions and their recovery run over verified TLS", "[postgres_tls]") {
  commit(1);
  strand(2, true);
  CHECK(command({"recover"}).status == 0);
  strand(3, false);
  CHECK(command({"recover"}).status == 0);
  CHECK(prepared() == 0);
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(OverTls, "a shared journal runs over verified TLS", "[postgres_tls]") {
  lease = 10s;
  commit(1);
  CHECK(db_a.sql.count("pg_stat_activity JOIN pg_stat_ssl USING (pid) WHERE application_name LIKE 'journal%'"
                       " AND datname = current_database() AND client_dn = '/CN=app'") == 1);
  CHECK(keys() == Keys{1});
  close();
  CHECK(command({"doctor"}).status == 0);
}

TEST_CASE_METHOD(OverTls, "a statement over TLS is cancelled, and from libpq 17 its key stays secret",
                 "[postgres_tls]") {
  const bool is_lent = GENERATE(false, true);
  test::Relay relay{db_a.server.port()};
  url_a = verified(db_a, relay.port());
  if (PQlibVersion() >= 180000) url_a += " max_protocol_version=latest";  // Its keys are longer.
  // Only the cancel can end it.
  db_a.sql(
      "DO $$ BEGIN EXECUTE (SELECT 'REVOKE EXECUTE ON FUNCTION ' || oid::regprocedure || ' FROM PUBLIC'"
      " FROM pg_proc WHERE proname = 'pg_terminate_backend'); END $$");
  commit(1);
  const auto cancels = [&] {
    return test::lines_after(
               "", test::run({"grep", "due to user request", db_a.server.folder() / "server.log"}).out)
        .size();
  };
  const std::size_t before = cancels();
  CHECK_THROWS(manager().run({.timeout = 700ms}, [&](Scope& tx) {
    if (is_lent) {
      tx.on(a()).lend().exec("SELECT pg_sleep(600)");
    } else {
      tx.on(a()).exec("SELECT pg_sleep(600)");
    }
  }));
  CHECK(eventually([&] { return db_a.waiting_for("PgSleep") == 0 && cancels() > before; }));

  const bool was_in_the_clear = relay.take_requests().find("\x04\xd2\x16\x2e") != std::string::npos;
#ifdef LIBPQ_HAS_ASYNC_CANCEL
  CHECK(!was_in_the_clear);
#else
  CHECK(was_in_the_clear);
#endif
  close();
}

TEST_CASE_METHOD(OverTls, "a wrong certificate on either side stops the work, and is named",
                 "[postgres_tls]") {
  test::Authority other;
  const std::string right = url_a;
  const std::string closed = std::to_string(test::OpenPort{}.port());
  const std::vector<std::pair<std::string, std::string>> cases{
      {" sslrootcert=" + other.file(), "certificate verify failed"},
      {" host=other.test", "does not match host name"},
      {" sslcert=" + (folder / "none").string(), "requires a valid client certificate"},
      {as(other.issue("app")), "cannot connect"},
      {as(secured().authority.issue("another")), "certificate authentication failed"},
      {" sslmode=disable", "rejects connection"},
      // The first address that libpq tries is not the one that matters.
      {" host=localhost,other.test hostaddr=127.0.0.1,127.0.0.1 port=" + closed + "," +
           std::to_string(db_a.server.port()),
       "does not match host name"}};
  options.background_recovery = false;
  for (const auto& [change, complaint] : cases) {
    CAPTURE(change);
    url_a = right + change;
    open();
    CHECK_THAT(failure_to_commit(), Contains(complaint));
  }
  CHECK(db_a.keys().empty());

  // Recovery takes such a server for one that is down, and keeps the decision.
  url_a = right;
  strand(1, true);
  url_a = right + cases.front().first;
  config();
  CHECK(command({"recover"}).status != 0);
  CHECK_THAT(command({"doctor"}).out, Contains("certificate verify failed"));
  CHECK(db_a.prepared().size() == 1);
  url_a = right;
  config();
  CHECK(command({"recover"}).status == 0);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(OverTls, "a connection to another host gets a note unless it is verified",
                 "[postgres_tls]") {
  const auto [change, finding] =
      GENERATE(table<std::string, std::string>({{" user=postgres sslmode=disable", "not encrypted"},
                                                {" sslmode=prefer", "does not require a trusted certificate"},
                                                {" sslmode=verify-ca", "does not check the host's name"},
                                                {"", ""}}));
  const std::unique_ptr<PGconn, void (*)(PGconn*)> connection{PQconnectdb((url_a + change).c_str()),
                                                              PQfinish};
  REQUIRE(PQstatus(connection.get()) == CONNECTION_OK);
  postgres::Transport transport = postgres::Transport::of(connection.get());
  CHECK(!transport.note());
  transport.leaves_the_host = true;
  CHECK(transport.note().has_value() == !finding.empty());
  CHECK_THAT(transport.note().value_or(Check{}).finding, Contains(finding));
}

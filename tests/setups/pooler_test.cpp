// PostgreSQL behind PgBouncer, in transaction mode.

#include "tests/support/pooler.hpp"
#include "tests/support/certificate.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/replication.hpp"
#include "tests/support/world.hpp"

#include <future>
#include <list>
#include <random>

using namespace troth;
using test::Pooler;
using test::World;

TEST_CASE("after a switchover that a pooler hides, recovery knows where the branches are", "[pooler]") {
  test::Replicated cluster;
  World world{test::PostgresServer::shared(0), cluster.primary};
  test::Relay address{cluster.primary.port()};
  const Pooler pooler{address.port()};
  world.url_b = world.db_b.url_through(pooler.port());
  world.options.background_recovery = false;
  cluster.set_synchronous(true);
  world.commit(1);

  cluster.lose_standby();
  cluster.fail_over();
  address.retarget(cluster.standby.port());
  test::Sql promoted{world.db_b.url_through(cluster.standby.port())};
  world.commit(2);
  world.journal().before_decision = [](const Decision&) { throw Declined{}; };
  CHECK_THROWS_AS(world.commit(3), InDoubt);
  REQUIRE(promoted.count("pg_prepared_xacts") == 1);

  world.open();
  CHECK(eventually([&] { return world.manager().recover().clean(); }));
  CHECK(promoted("TABLE keys") == Strings{"1", "2"});
  world.close();
}

TEST_CASE_METHOD(World, "those who wait for a prepared branch's locks cannot keep it from the pooler",
                 "[pooler]") {
  constexpr int clients = 12;
  const Pooler pooler{db_a.server.port(), {"default_pool_size=4"}};
  url_a = db_a.url_through(pooler.port());
  if (GENERATE(false, true)) lease = 1min;
  commit(0);
  // Longer than a prepared branch keeps its session.
  const bool is_slow = !lease && GENERATE(false, true);
  std::atomic<bool> is_first = true;
  if (is_slow)
    journal().before_decision = [&](const Decision&) {
      if (is_first.exchange(false)) std::this_thread::sleep_for(1500ms);
    };

  const auto transfer = [&] {
    try {
      manager().run({.timeout = 1min}, [&](Scope& tx) {
        tx.on(a()).exec("UPDATE keys SET key = key + 1");
        tx.on(b()).exec("UPDATE keys SET key = key + 1");
      });
      return true;
    } catch (const Deadlock&) {
      return false;
    }
  };
  std::vector<std::future<void>> running;
  running.reserve(clients);
  for (int client = 0; client < clients; ++client)
    running.push_back(std::async(std::launch::async, [&] {
      while (!transfer()) {
      }
    }));
  for (auto& client : running) client.get();
  CHECK(eventually([&] { return prepared() == 0; }));
  CHECK(db_a.keys() == Keys{clients});
  CHECK(db_b.keys() == Keys{clients});
  close();
}

TEST_CASE_METHOD(World, "no prepare can wait in a pooler's queue, where recovery would not find it",
                 "[pooler]") {
  const Pooler pooler{db_a.server.port()};
  test::Relay relay{pooler.port()};
  url_a = db_a.url_through(relay.port());
  options.background_recovery = false;
  commit(1);
  relay.take_requests();
  relay.at("INSERT", test::Relay::Fault::cut);
  manager().run([&](Scope& tx) {
    tx.on(a()).defer("INSERT INTO keys VALUES (2)");
    insert(tx, b(), 2);
  });
  // The first request was lost, and held nothing that could not be sent again.
  const std::string requests = relay.take_requests();
  CHECK(requests.find("PREPARE TRANSACTION") > requests.rfind("INSERT"));
  CHECK(db_a.keys() == Keys{1, 2});
  close();
}

TEST_CASE_METHOD(World, "a pooler gets no chance to hand on the role that finishes a branch", "[pooler]") {
  db_a.sql(
      "DO $$ BEGIN CREATE ROLE tenant; CREATE ROLE host LOGIN IN ROLE tenant; EXCEPTION WHEN "
      "duplicate_object THEN END $$;"
      "GRANT USAGE ON SCHEMA public TO tenant; GRANT ALL ON keys TO tenant");
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port()) + "?user=host";
  options.background_recovery = false;
  manager().run([&](Scope& tx) {
    tx.on(a()).exec("SET LOCAL ROLE tenant");
    write(tx, 1);
  });
  CHECK(keys() == Keys{1});

  const std::string requests = relay.take_requests();
  const std::size_t set = requests.find("set_config('role', owner");
  REQUIRE(set != std::string::npos);
  const std::string sync{"S\0\0\0\4", 5};
  CHECK(requests.find("RESET ROLE", set) < requests.find(sync, set));
  close();
}

TEST_CASE_METHOD(World, "a result comes whole over TLS, wherever its records end", "[pooler]") {
  const test::Certificate certificate;
  const Pooler pooler{db_a.server.port(),
                      {"client_tls_sslmode=require", "client_tls_key_file=" + certificate.key(),
                       "client_tls_cert_file=" + certificate.file(), "pkt_buf=16384"}};
  url_a = db_a.url_through(pooler.port()) + "?sslmode=require";
  std::mt19937 random{1};
  for (int query = 0; query < 2000; ++query) {
    const int rows = std::uniform_int_distribution{10, 100}(random);
    const int width = std::uniform_int_distribution{100, 2000}(random);
    manager().run({.timeout = 30s}, [&](Scope& tx) {
      REQUIRE(std::ssize(tx.on(a()).exec("SELECT repeat('x', $1) FROM generate_series(1, $2)", width,
                                         rows)) == rows);
    });
  }
  close();
}

TEST_CASE_METHOD(World, "a session that a pooler has kept does not hide the branches of a dead process",
                 "[pooler]") {
  const Pooler pooler{db_a.server.port(), {"server_round_robin=0"}};
  url_a = db_a.url_through(pooler.port());
  const std::string id = strand(1, false);
  const std::string run = to_string(parse_transaction_id(id).value().run);
  {
    // As after a burst of its traffic. The next process renames only a few.
    std::list<test::Sql> clients;
    for (int i = 0; i < 8; ++i) clients.emplace_back(url_a + "?application_name=troth:" + run)("BEGIN");
    for (test::Sql& client : clients) client("COMMIT");
  }
  test::fs::remove_all(folder / "journal");
  options.background_recovery = false;
  CHECK(eventually([&] { return manager().status().unfinished.size() == 1; }));
  CHECK(manager().status().faint_runs.size() == 1);
  close();
}

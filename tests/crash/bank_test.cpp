#include "tests/support/catch.hpp"
#include "tests/support/mariadb.hpp"
#include "tests/support/world.hpp"

#include <random>

using test::Process;
using test::program;
using test::World;

TEST_CASE_METHOD(World, "bank is killed 50 times and MariaDB 7, and no transfer is lost, split or doubled",
                 "[kills]") {
  test::MariaDatabase db_m;
  const std::string file = config("[resources.m]\ntype = '" + test::either("mariadb", "mysql") +
                                  "'\nurl = '" + db_m.add_plain_user(db_m.server.port()) + "'\n");
  std::mt19937 random{20260101};
  Strings printed;
  int decided = 0;
  int undecided = 0;
  for (int round = 0; round < 50; ++round) {
    CAPTURE(round);
    Strings arguments{program("bank"), "--config", file, "--clients", "8", "--seconds", "600"};
    if (round % 4 >= 2) arguments.emplace_back("--batch");
    Process bank{arguments};
    const std::size_t commits = std::uniform_int_distribution<std::size_t>{1, 60}(random);
    REQUIRE(eventually(
        [&] { return test::lines_after("committed ", bank.out()).size() >= commits || !bank.is_running(); }));
    const bool server_dies = round % 7 == 3;
    if (server_dies) db_m.server.tell("crash");
    if (server_dies && round % 2 == 0) db_m.server.tell("start");
    REQUIRE(bank.kill() == 137);
    if (server_dies && round % 2 == 1) db_m.server.tell("start");
    for (const std::string& id : test::lines_after("committed ", bank.out())) printed.push_back(id);

    const test::Finished status = command({"status", "--json"});
    REQUIRE(status.status < 2);
    decided += Contains(R"("decision": "commit")").match(status.out) ? 1 : 0;
    undecided += Contains(R"("decision": "rollback")").match(status.out) ? 1 : 0;

    const test::Finished recovery =
        round % 2 == 0 ? command({"recover"})
                       : test::run({program("bank"), "--config", file, "--clients", "0", "--seconds", "0"});
    INFO(recovery.out << recovery.err);
    REQUIRE(recovery.status == 0);
    REQUIRE(prepared() + db_m.prepared().size() == 0);
  }
  CHECK(command({"status"}).status == 0);
  audit_bank(printed);
  CHECK((db_m.sql("SELECT id FROM transfers ORDER BY BINARY id") ==
         db_a.sql("SELECT id FROM transfers ORDER BY id")));
  CHECK(decided > 0);
  CHECK(undecided > 0);
  CHECK(db_a.sql.count("transfers") >
        db_a.sql.count("(SELECT DISTINCT xmin::text FROM transfers) AS commits"));
}

TEST_CASE_METHOD(World, "a prepare that outlives its killed client is not missed", "[crash][P4]") {
  db_b.sql(
      "CREATE TABLE transfers (id varchar(80) PRIMARY KEY);"
      "CREATE FUNCTION stall() RETURNS trigger AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END' "
      "LANGUAGE plpgsql;"
      "CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON transfers INITIALLY DEFERRED FOR EACH ROW EXECUTE "
      "FUNCTION stall();"
      "SELECT pg_advisory_lock(1)");
  Process bank{{program("bank"), "--config", config(), "--clients", "1", "--seconds", "600"}};
  REQUIRE(eventually([&] { return db_b.waiting_for("Lock") == 1; }));
  bank.kill();

  CHECK_THAT(command({"status"}).out, Contains("still has a session"));
  CHECK(command({"recover"}).status == 0);
  db_b.sql("SELECT pg_advisory_unlock(1)");
  REQUIRE(eventually([&] {
    return db_b.sql.count(
               "pg_stat_activity WHERE datname = current_database() AND application_name ~ 'troth'") == 0;
  }));
  audit_bank({});
}

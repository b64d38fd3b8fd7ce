// InnoDB shows an ending before its log is synced, for as long as the disk takes. Here the server is told not
// to sync one, and a kill then loses it.

#include "tests/support/catch.hpp"
#include "tests/support/mariadb.hpp"
#include "tests/support/world.hpp"

#include <troth/mariadb.hpp>
#include <troth/outbox.hpp>

using namespace troth;

namespace {

struct LateSync : test::World {
  LateSync() { options.background_recovery = false; }
  ~LateSync() { close(); }

  void run_with_no_sync(const std::string& statement) {
    db_m.sql("SET GLOBAL innodb_flush_log_at_trx_commit = 0; " + statement +
             "; SET GLOBAL innodb_flush_log_at_trx_commit = 1");
  }
  void crash() {
    server.tell("crash");
    server.tell("start");
  }
  /// Leaves a branch prepared and in no session, and gives its XID as SQL.
  std::string strand_on_m(bool decided) {
    auto& m = manager().add<MariaDb>("m", url_m);
    (decided ? journal().after_decision : journal().before_decision) = [](const Decision&) {
      throw Declined{};
    };
    CHECK_THROWS_AS(manager().run([&](Scope& tx) {
      insert(tx, a(), 1);
      tx.on(m).exec("INSERT INTO items VALUES (1)");
    }),
                    InDoubt);
    close();
    crash();
    return db_m.sql("XA RECOVER FORMAT = 'SQL'").at(0);
  }
  bool recovers() {
    return eventually([&] { return manager().recover().clean(); });
  }

  // An update of the statistics would sync the log.
  test::MariaDbServer server{
      {"--skip-log-bin", "--innodb-flush-log-at-timeout=2700", "--innodb-stats-auto-recalc=0"}};
  test::MariaDatabase db_m{server};
  std::string url_m = db_m.url();
};

}  // namespace

TEST_CASE_METHOD(LateSync, "a decision stays until the commit that recovery found is on disk",
                 "[mariadb_setups][only_mariadb]") {
  const bool may_flush = GENERATE(true, false);
  if (!may_flush) url_m = db_m.add_plain_user(server.port());
  const std::string xid = strand_on_m(true);
  run_with_no_sync("XA COMMIT " + xid);
  manager().add<MariaDb>("m", url_m);
  const Report report = manager().recover();
  if (may_flush) CHECK(report.clean());
  crash();
  CHECK(recovers());
  CHECK(db_m.keys() == Keys{1});
  CHECK(db_a.keys() == Keys{1});
}

TEST_CASE_METHOD(LateSync, "a dead run stays known until the rollback of its branch is on disk",
                 "[mariadb_setups][only_mariadb]") {
  strand_on_m(false);
  manager().add<MariaDb>("m", url_m);
  CHECK(recovers());
  CHECK(eventually([&] { return manager().recover().clean() && block_on(journal().runs()).size() <= 1; }));
  crash();
  CHECK(db_m.prepared().empty());
}

TEST_CASE_METHOD(LateSync, "an outbox's hold that was seen to be gone stays so, and a restart voids a scan",
                 "[mariadb_setups]") {
  auto& m = manager().add<MariaDb>("m", url_m);
  auto& outbox = manager().add<Outbox>("out", m);
  manager().run([&](Scope& tx) { tx.on(outbox).send("topic", "body"); });
  db_m.sql("INSERT INTO troth_outbox_holds VALUES ('old', 'test/out', 0)");
  const ScanRequest request;
  REQUIRE(block_on(outbox.scan(request)).prepared.size() == 1);
  run_with_no_sync("DELETE FROM troth_outbox_holds");
  CHECK(block_on(outbox.scan(request)).prepared.empty());
  block_on(outbox.make_durable());
  block_on(m.scan(request));
  crash();
  CHECK(db_m.sql.count("troth_outbox_holds") == 0);
  CHECK_THROWS_WITH(block_on(m.make_durable()), Contains("has restarted"));
  CHECK_THROWS_WITH(block_on(outbox.make_durable()), Contains("has restarted"));
}

#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"

#include <troth/barrier.hpp>
#include <troth/inbox.hpp>

#include <future>

using namespace troth;

namespace {

struct WithBarrier : test::EitherDatabase {
  bool admit(Barrier& barrier, TccStep step, const std::string& key) {
    return manager().run([&](Scope& tx) { return barrier.admit(tx, step, key); });
  }
  bool someone_waits() {
    return db_m ? count("information_schema.processlist WHERE info LIKE 'INSERT INTO %troth_marks%'") > 0
                : db_a.waiting_for("Lock") > 0;
  }
};

struct LateLog {
  test::MariaDbServer server{{"--skip-log-bin", "--innodb-flush-log-at-timeout=2700"}};
};
struct WithLateLog : LateLog, WithBarrier {};

}  // namespace

TEST_CASE_METHOD(WithBarrier, "a barrier admits each step once, in a legal order", "[tcc][barrier][T1]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  Barrier barrier{host(), "pay"};
  const std::string odd{"'?$1\0\xff ", 7};
  CHECK(admit(barrier, TccStep::try_, odd));
  CHECK(!admit(barrier, TccStep::try_, odd));
  CHECK(admit(barrier, TccStep::confirm, odd));
  CHECK(!admit(barrier, TccStep::confirm, odd));
  CHECK(!admit(barrier, TccStep::try_, odd));
  CHECK_THROWS_AS(admit(barrier, TccStep::cancel, odd), StepRefused);

  CHECK(admit(barrier, TccStep::try_, "undone"));
  CHECK(admit(barrier, TccStep::cancel, "undone"));
  CHECK(!admit(barrier, TccStep::cancel, "undone"));
  CHECK_THROWS_AS(admit(barrier, TccStep::confirm, "undone"), StepRefused);

  CHECK(!admit(barrier, TccStep::cancel, "late"));
  CHECK_THROWS_AS(admit(barrier, TccStep::try_, "late"), StepRefused);
  CHECK(admit(barrier, TccStep::try_, "LATE"));
  CHECK_THROWS_AS(admit(barrier, TccStep::confirm, "never"), StepRefused);
  CHECK_THROWS_AS(admit(barrier, TccStep::try_, std::string(256, 'x')), IllegalState);

  Barrier other{host(), "ship"};
  CHECK(admit(other, TccStep::try_, "late"));
}

TEST_CASE_METHOD(WithBarrier, "a cancel waits for a try in flight, and undoes it only if it commits",
                 "[tcc][barrier][T1]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  const bool commits = GENERATE(false, true);
  Barrier barrier{host(), "pay"};
  Scope slow = manager().begin();
  REQUIRE(barrier.admit(slow, TccStep::try_, "key"));
  auto cancel = std::async(std::launch::async, [&] { return admit(barrier, TccStep::cancel, "key"); });
  CHECK(eventually([&] { return someone_waits(); }));
  commits ? slow.commit() : slow.rollback();
  CHECK(cancel.get() == commits);
  CHECK_THROWS_AS(admit(barrier, TccStep::try_, "key"), StepRefused);
}

TEST_CASE_METHOD(WithBarrier, "old rows are pruned, and an open reservation never is", "[tcc][barrier]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  const auto age = [&] { sql("UPDATE troth_marks SET ended_at = ended_at - 3600001"); };
  Barrier barrier{host(), "pay", {.keep = 1h}};
  Barrier saga{host(), "book", {.keep = 1h, .is_saga_step = true}};
  CHECK(barrier.prune() == 0);
  CHECK(admit(barrier, TccStep::try_, "open"));
  CHECK(admit(saga, TccStep::try_, "done"));
  CHECK(!admit(barrier, TccStep::cancel, "old"));
  CHECK(barrier.prune() + saga.prune() == 0);
  age();
  CHECK(barrier.prune() == 1);
  CHECK(saga.prune() == 1);
  CHECK(admit(barrier, TccStep::confirm, "open"));

  age();
  Barrier restarted{host(), "pay", {.keep = 1h}};
  CHECK(admit(restarted, TccStep::try_, "new"));
  CHECK(count("troth_marks") == 1);
}

TEST_CASE_METHOD(WithBarrier, "pruning does not wait for a row of the caller's own transaction",
                 "[tcc][barrier]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  Inbox inbox{host(), "shipping", {.keep = 1h}};
  manager().run([&](Scope& tx) {
    for (int id = 0; id < 200; ++id) REQUIRE(inbox.admit(tx, std::to_string(id)));
  });
  sql("UPDATE troth_marks SET ended_at = 0");
  manager().run([&](Scope& tx) {
    CHECK(inbox.admit(tx, "100 and a half"));
    CHECK(inbox.prune() == 200);
  });
}

TEST_CASE_METHOD(WithBarrier, "an inbox admits an id until a transaction that acted on it commits",
                 "[tcc][barrier]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  Inbox inbox{host(), "shipping"};
  const auto deliver = [&](bool commits) {
    return manager().run([&](Scope& tx) {
      const bool is_new = inbox.admit(tx, "id");
      if (!commits) tx.set_rollback_only();
      return is_new;
    });
  };
  CHECK(deliver(false));
  CHECK(deliver(true));
  CHECK(!deliver(true));
  CHECK_THROWS_AS(
      manager().run({.propagation = Propagation::never}, [&](Scope& tx) { return inbox.admit(tx, "x"); }),
      IllegalState);

  sql("UPDATE troth_versions SET version = 2");
  Inbox later{host(), "shipping"};
  CHECK_THAT(message_of<ConfigError>([&] { later.prune(); }), Contains("format version 2"));
}

TEST_CASE_METHOD(WithLateLog, "a repeat that is told to skip makes the first step durable",
                 "[tcc][barrier]") {
  db_m.emplace(server);
  Barrier barrier{host(), "pay"};
  for (const TccStep step : {TccStep::confirm, TccStep::cancel}) {
    const std::string key = std::to_string(static_cast<int>(step));
    REQUIRE(admit(barrier, TccStep::try_, key));
    // As on a slow disk, others see this commit before the log has it.
    sql("SET GLOBAL innodb_flush_log_at_trx_commit = 0");
    REQUIRE(admit(barrier, step, key));
    sql("SET GLOBAL innodb_flush_log_at_trx_commit = 1");
    REQUIRE(!admit(barrier, step, key));
    server.tell("crash");
    server.tell("start");
    CHECK(count("troth_marks WHERE mark = 0") == 0);
  }
}

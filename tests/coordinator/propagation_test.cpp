#include "tests/support/catch.hpp"
#include "tests/support/propagations.hpp"
#include "tests/support/world.hpp"

#include <future>

using namespace troth;
using test::World;

TEST_CASE_METHOD(World, "a commit reaches both servers and the queue, and logs nothing", "[scopes]") {
  const int value = manager().run([&](Scope& tx) {
    write(tx, 1);
    CHECK(&manager().current() == &tx);
    CHECK(db_a.keys().empty());
    return 42;
  });
  CHECK(value == 42);
  CHECK(!manager().in_scope());
  CHECK(journal().decisions_recorded == 1);
  CHECK(block_on(journal().decisions()).empty());
  CHECK(keys() == Keys{1});
  CHECK(log.text().empty());
}

TEST_CASE_METHOD(World, "a body that throws rolls back everywhere, and writes no decision", "[scopes]") {
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    write(tx, 1);
    throw Declined{};
  }),
                  Declined);
  CHECK(keys().empty());
  CHECK(journal().decisions_recorded == 0);
}

TEST_CASE_METHOD(World, "begin commits only when asked", "[scopes]") {
  {
    Scope dropped = manager().begin();
    write(dropped, 1);
  }
  Scope undone = manager().begin();
  write(undone, 2);
  undone.rollback();
  Scope kept = manager().begin();
  write(kept, 3);
  Scope moved = std::move(kept);
  CHECK(&manager().current() == &moved);
  moved.commit();
  CHECK(moved.is_completed());
  CHECK(keys() == Keys{3});
}

TEST_CASE_METHOD(World, "required joins, and its failure dooms the whole with its cause and line",
                 "[scopes][C12]") {
  manager().run([&](Scope& outer) {
    write(outer, 1);
    manager().run([&](Scope& inner) {
      CHECK(inner.id() == outer.id());
      write(inner, 2);
    });
  });
  const auto error = thrown<UnexpectedRollback>([&] {
    manager().run([&](Scope& outer) {
      write(outer, 3);
      CHECK_THROWS_AS(manager().run([](Scope&) { throw Declined{}; }, SourceLine{"shop/orders.cpp", 77}),
                      Declined);
      CHECK_THROWS(manager().run([](Scope&) { throw std::runtime_error{"a later error"}; }));
      write(outer, 4);
    });
  });
  CHECK_THAT(error.what(), Contains("orders.cpp:77 failed: declined"));
  CHECK_THROWS_AS(std::rethrow_exception(error.cause().error), Declined);
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(World, "requires_new ends by itself, and the outer transaction resumes", "[scopes]") {
  manager().run([&](Scope& outer) {
    write(outer, 1);
    CHECK_THROWS_AS(manager().run(requires_new,
                                  [&](Scope& inner) {
                                    CHECK(inner.on(a()).exec("SELECT * FROM keys").empty());
                                    write(inner, 2);
                                    throw Declined{};
                                  }),
                    Declined);
    write(outer, 3);
  });
  CHECK_THROWS_AS(manager().run([&](Scope& outer) {
    write(outer, 4);
    manager().run(requires_new, [&](Scope& inner) { write(inner, 5); });
    throw Declined{};
  }),
                  Declined);
  CHECK(keys() == Keys{1, 3, 5});
}

TEST_CASE_METHOD(World, "nested undoes its part on every branch, also on one first used inside it",
                 "[scopes]") {
  const bool used_before = GENERATE(true, false);
  manager().run([&](Scope& outer) {
    if (used_before) write(outer, 1);
    manager().run(nested, [&](Scope& middle) {
      CHECK_THROWS_AS(manager().run(nested,
                                    [&](Scope& inner) {
                                      write(inner, 2);
                                      write(inner, 2);
                                    }),
                      pqxx::unique_violation);
      write(middle, 3);
    });
    CHECK_THROWS_AS(manager().run(nested,
                                  [&](Scope&) {
                                    manager().run(nested, [&](Scope& inner) { write(inner, 4); });
                                    throw Declined{};
                                  }),
                    Declined);
    write(outer, 5);
  });
  CHECK(keys() == (used_before ? Keys{1, 3, 5} : Keys{3, 5}));
}

TEST_CASE_METHOD(World, "a nested scope that swallows an SQL error rolls back to its savepoint", "[scopes]") {
  manager().run([&](Scope& outer) {
    write(outer, 1);
    CHECK_THROWS_AS(manager().run(nested,
                                  [&](Scope& inner) {
                                    write(inner, 2);
                                    CHECK_THROWS(insert(inner, b(), 1));
                                  }),
                    UnexpectedRollback);
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "one writer commits with no decision, and readers are not prepared", "[scopes]") {
  manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    tx.on(b()).exec("SELECT * FROM keys");
    CHECK(!tx.on(events()).receive("keys"));
  });
  CHECK(journal().decisions_recorded == 0);
  journal().before_decision = [&](const Decision& decision) {
    CHECK(decision.participants.size() == 2);
    CHECK(db_b.prepared().empty());
  };
  manager().run([&](Scope& tx) {
    insert(tx, a(), 2);
    tx.on(b()).exec("SELECT * FROM keys");
    tx.on(events()).send("keys", "2");
  });
  CHECK(journal().decisions_recorded == 1);
  CHECK(db_a.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(World, "a session is refused after its scope, while suspended, and on another thread",
                 "[scopes]") {
  const auto use = [](const Postgres::Session& session) {
    return message_of<IllegalState>([&] { session.exec("INSERT INTO keys VALUES (9)"); });
  };
  const Postgres::Session kept = manager().run([&](Scope& tx) {
    Postgres::Session session = tx.on(a());
    write(tx, 1);
    manager().run(requires_new, [&](Scope&) { CHECK_THAT(use(session), Contains("suspended")); });
    CHECK_THAT(std::async(std::launch::async, use, session).get(), Contains("another thread"));
    return session;
  });
  CHECK_THAT(use(kept), Contains("after the scope ended"));
  close();
  CHECK_THAT(use(kept), Contains("after the scope ended"));
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "scopes that end out of order are told so", "[scopes]") {
  auto outer = std::make_optional(manager().begin());
  write(*outer, 1);
  Scope inner = manager().begin();
  write(inner, 2);

  SECTION("a commit is refused, and nothing is lost") {
    CHECK_THAT(message_of<IllegalState>([&] { outer->commit(); }), Contains("out of order"));
    inner.commit();
    outer->commit();
    CHECK_THAT(message_of<IllegalState>([&] { outer->commit(); }), Contains("after the scope ended"));
    CHECK(keys() == Keys{1, 2});
  }
  SECTION("a destructor rolls back, and the inner scope hears of it") {
    outer.reset();
    CHECK_THAT(message_of<IllegalState>([&] { inner.commit(); }), Contains("out of order"));
    CHECK(!manager().in_scope());
    CHECK(keys().empty());
  }
}

TEST_CASE_METHOD(World, "misuse of a manager names the cause", "[scopes]") {
  CHECK_THAT(message_of<ConfigError>([&] { manager().add<Postgres>("a", url_a); }),
             Contains("already a resource named \"a\""));
  CHECK_THAT(message_of<ConfigError>([&] { (void)manager().get<Queue>("evnts"); }), Contains("\"events\""));
  CHECK_THAT(message_of<IllegalState>([&] { (void)manager().current(); }), Contains("no scope"));
  CHECK_THAT(message_of<IllegalState>([&] { manager().run([](Scope& tx) { tx.commit(); }); }),
             Contains("came from `run`"));
  Manager other{{.name = "other"}, rocksdb_journal(folder / "other")};
  CHECK_THAT(message_of<IllegalState>([&] { other.run([&](Scope& tx) { write(tx, 1); }); }),
             Contains("does not belong"));
}

TEST_CASE_METHOD(World, "a scope that outlives its manager can still commit", "[scopes]") {
  Scope scope = manager().begin();
  write(scope, 1);
  close();
  scope.commit();
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(test::World,
                 "an inner transaction's AfterCommitError does not speak for a scope that rolls back",
                 "[scopes]") {
  const auto fail_within = [&](Scope& tx) {
    insert(tx, a(), 1);
    manager().run({.propagation = Propagation::requires_new},
                  [](Scope& inner) { inner.after_commit([] { throw Declined{}; }); });
  };
  const RolledBack outer = thrown<RolledBack>([&] { manager().run(fail_within); });
  CHECK_THROWS_AS(std::rethrow_exception(outer.cause().error), AfterCommitError);
  CHECK(!outer.retryable());
  manager().run([&](Scope&) {
    CHECK_THROWS_AS(manager().run({.propagation = Propagation::nested}, fail_within), RolledBack);
  });
  CHECK(db_a.keys().empty());
}

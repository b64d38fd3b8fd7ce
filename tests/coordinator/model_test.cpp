#include "tests/support/catch.hpp"
#include "tests/support/propagations.hpp"
#include "tests/support/world.hpp"

#include <boost/system/result.hpp>

#include <future>

using namespace troth;
using test::World;

namespace shop {
struct Failure : std::exception {};
struct Refused : Failure {};
struct Overdrawn : Refused {};
struct Audited {};
struct Both : Refused, Audited {};
struct Verdict {
  bool good;
};
}  // namespace shop

template <>
struct troth::FailureTrait<shop::Verdict> {
  static bool is_failure(const shop::Verdict& verdict) { return !verdict.good; }
};

namespace {}

TEST_CASE_METHOD(World, "a failure inside a nested scope dooms only that scope", "[scopes]") {
  const auto fail = [&] {
    manager().run([&](Scope& joined) {
      write(joined, 2);
      throw Declined{};
    });
  };
  manager().run([&](Scope& outer) {
    write(outer, 1);
    CHECK_THROWS_AS(manager().run(nested, [&](Scope&) { fail(); }), Declined);
    CHECK_THROWS_AS(manager().run(nested,
                                  [&](Scope& inner) {
                                    write(inner, 3);
                                    CHECK_THROWS_AS(fail(), Declined);
                                  }),
                    UnexpectedRollback);
    CHECK(!outer.is_rollback_only());
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World,
                 "nested is refused in a marked transaction, and a scope's mark on itself does not count",
                 "[scopes]") {
  CHECK_THROWS_AS(manager().run([&](Scope& outer) {
    manager().run([&](Scope& joined) {
      joined.set_rollback_only();
      manager().run(nested, [&](Scope& inner) { CHECK(!inner.is_rollback_only()); });
    });
    CHECK_THROWS_AS(manager().run(nested, [](Scope&) { FAIL("it ran"); }), IllegalState);
    CHECK(outer.is_rollback_only());
  }),
                  UnexpectedRollback);
}

TEST_CASE_METHOD(World,
                 "callbacks of a nested scope that rolls back hear of it then, and never of the commit",
                 "[scopes]") {
  Strings trace;
  manager().run([&](Scope& outer) {
    outer.after_commit([&] { trace.emplace_back("outer committed"); });
    manager().run(nested, [&](Scope& inner) {
      inner.before_commit([&] { trace.emplace_back("inner before commit"); });
      inner.after_commit([&] { trace.emplace_back("inner committed"); });
      inner.after_rollback([&] { trace.emplace_back("inner rolled back"); });
      inner.after_completion([&](Outcome outcome) {
        trace.emplace_back(outcome == Outcome::rolled_back ? "inner over" : "wrong");
      });
      inner.set_rollback_only();
    });
    trace.emplace_back("outer goes on");
  });
  CHECK(trace == Strings{"inner rolled back", "inner over", "outer goes on", "outer committed"});
}

TEST_CASE_METHOD(World, "after an after-commit callback throws, the others run and the caller hears of it",
                 "[scopes]") {
  int ran = 0;
  const auto error = thrown<AfterCommitError>([&] {
    manager().run([&](Scope& tx) {
      tx.before_commit([&] { write(tx, 1); });
      tx.after_commit([] { throw Declined{}; });
      tx.after_commit([&] { ++ran; });
      tx.after_completion([&](Outcome) { ++ran; });
    });
  });
  CHECK_THROWS_AS(std::rethrow_exception(error.cause().error), Declined);
  CHECK(ran == 2);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a write in an after-commit callback gets a transaction of its own",
                 "[scopes][C11]") {
  CHECK_THROWS_AS(manager().run([&](Scope& outer) {
    write(outer, 1);
    manager().run({.propagation = Propagation::requires_new}, [&](Scope& tx) {
      write(tx, 2);
      tx.after_commit([&] {
        CHECK(!manager().in_scope());
        CHECK_THROWS_AS(write(tx, 4), IllegalState);
        commit(3);
      });
    });
    throw Declined{};
  }),
                  Declined);
  CHECK(keys() == Keys{2, 3});
}

TEST_CASE_METHOD(World, "the closest rule wins in any order, by type or by name, and a tie rolls back",
                 "[scopes]") {
  const auto commits = [&](std::vector<Rule> rules, auto error) {
    std::vector<bool> answers;
    for (int order = 0; order < 2; ++order) {
      std::reverse(rules.begin(), rules.end());
      CHECK_THROWS_AS(manager().run({.rules = rules},
                                    [&](Scope& tx) {
                                      tx.after_completion([&](Outcome outcome) {
                                        answers.push_back(outcome == Outcome::committed);
                                      });
                                      throw error;
                                    }),
                      decltype(error));
    }
    CHECK(answers.at(0) == answers.at(1));
    return static_cast<bool>(answers[0]);
  };
  using namespace shop;
  CHECK(!commits({}, 7));
  CHECK(commits({no_rollback_for<int>()}, 7));
  CHECK(commits({rollback_for<Failure>(), no_rollback_for<Refused>()}, Overdrawn{}));
  CHECK(!commits({no_rollback_for<Failure>(), rollback_for("Refused")}, Overdrawn{}));
  CHECK(commits({rollback_for("std::exception"), no_rollback_for("shop::Failure")}, Overdrawn{}));
  CHECK(!commits({no_rollback_for("drawn")}, Overdrawn{}));
  CHECK(!commits({no_rollback_for<Overdrawn>()}, Refused{}));
  CHECK(!commits({no_rollback_for<Refused>(), rollback_for<Audited>()}, Both{}));
  CHECK(commits({rollback_for<Failure>(), no_rollback_for<Audited>()}, Both{}));
}

TEST_CASE_METHOD(World, "a returned failure rolls back, and is returned", "[scopes]") {
  int key = 0;
  const auto give = [&](auto result) {
    return manager().run([&](Scope& tx) {
      write(tx, ++key);
      return std::move(result);
    });
  };
  const auto bad = boost::system::errc::make_error_code(boost::system::errc::io_error);
  CHECK(give(std::make_error_code(std::errc::io_error)) == std::errc::io_error);
  CHECK(give(bad).failed());
  CHECK(give(boost::system::result<int>{bad}).has_error());
  CHECK(!give(shop::Verdict{false}).good);
  CHECK(!give(std::error_code{}));
  CHECK(give(boost::system::result<int>{6}).value() == 6);
  CHECK(!give(std::optional<int>{}));
  CHECK(*give(std::make_unique<int>(8)) == 8);
  CHECK(keys() == Keys{5, 6, 7, 8});
}

TEST_CASE_METHOD(World, "explicit savepoints hold on every branch", "[scopes]") {
  manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    const Savepoint first = tx.create_savepoint();
    write(tx, 2);
    const Savepoint second = tx.create_savepoint();
    CHECK_THROWS(write(tx, 2));
    tx.rollback_to(first);
    CHECK_THROWS_AS(tx.rollback_to(second), IllegalState);
    write(tx, 3);
    manager().run(nested, [&](Scope& inner) { CHECK_THROWS_AS(inner.release(first), IllegalState); });
    tx.rollback_to(first);
    write(tx, 4);
    tx.release(first);
    CHECK_THROWS_AS(tx.release(first), IllegalState);
  });
  CHECK(db_a.keys() == Keys{1, 4});
  CHECK(db_b.keys() == Keys{4});
  CHECK(drain() == Keys{4});
}

TEST_CASE_METHOD(World, "values, name and labels belong to the transaction, and are suspended with it",
                 "[scopes]") {
  manager().run({.name = "checkout", .labels = {"money"}}, [&](Scope& outer) {
    outer.bind("user", 7);
    manager().run([&](Scope& joined) {
      CHECK(*joined.bound<int>("user") == 7);
      CHECK(joined.bound<std::string>("user") == nullptr);
      CHECK(joined.name() == "checkout");
      CHECK(joined.labels() == Strings{"money"});
    });
    manager().run({.propagation = Propagation::requires_new},
                  [](Scope& inner) { CHECK(inner.bound<int>("user") == nullptr); });
    CHECK(*outer.bound<int>("user") == 7);
  });
}

TEST_CASE_METHOD(World, "the server enforces read-only, and a stricter isolation cannot join", "[scopes]") {
  for (const Propagation propagation : {Propagation::required, Propagation::supports, Propagation::never}) {
    const auto error = thrown<pqxx::sql_error>([&] {
      manager().run({.propagation = propagation, .read_only = true}, [&](Scope&) {
        manager().run(
            {.propagation = Propagation::supports, .read_only = propagation != Propagation::required},
            [&](Scope& inner) { insert(inner, a(), 1); });
      });
    });
    CHECK(error.sqlstate() == "25006");
  }
  manager().run({.isolation = Isolation::repeatable_read}, [&](Scope&) {
    manager().run({.isolation = Isolation::read_committed}, [&](Scope& inner) { write(inner, 2); });
    CHECK_THROWS_AS(manager().run({.isolation = Isolation::serializable}, [](Scope&) {}), IllegalState);
  });
  CHECK(keys() == Keys{2});
}

TEST_CASE_METHOD(World, "each isolation level allows the anomalies that PostgreSQL documents", "[scopes]") {
  const auto [level, expected] = GENERATE(table<Isolation, Strings>({
      {Isolation::read_uncommitted, {"non-repeatable read", "phantom", "write skew"}},
      {Isolation::read_committed, {"non-repeatable read", "phantom", "write skew"}},
      {Isolation::repeatable_read, {"write skew"}},
      {Isolation::serializable, {}},
  }));
  const Options isolated{.propagation = Propagation::requires_new, .isolation = level};
  const auto ask = [&](const char* sql) { return manager().current().on(a()).exec(sql)[0][0].as<int>(); };
  Strings seen;
  commit(1);

  manager().run(isolated, [&](Scope& writer) {
    insert(writer, a(), 5);
    if (manager().run(isolated, [&](Scope&) { return ask("SELECT max(key) FROM keys"); }) == 5)
      seen.emplace_back("dirty read");
    writer.set_rollback_only();
  });
  manager().run(isolated, [&](Scope&) {
    ask("SELECT min(key) FROM keys");
    db_a.sql("UPDATE keys SET key = 2; INSERT INTO keys VALUES (3)");
    if (ask("SELECT min(key) FROM keys") != 1) seen.emplace_back("non-repeatable read");
    if (ask("SELECT count(*) FROM keys") != 1) seen.emplace_back("phantom");
  });
  // Each removes one of the two rows, having seen that the other stays.
  try {
    manager().run(isolated, [&](Scope& first) {
      ask("SELECT count(*) FROM keys");
      first.on(a()).exec("DELETE FROM keys WHERE key = 2");
      insert(first, b(), 10);
      manager().run(isolated, [&](Scope& second) {
        ask("SELECT count(*) FROM keys");
        second.on(a()).exec("DELETE FROM keys WHERE key = 3");
        insert(second, b(), 11);
      });
    });
    seen.emplace_back("write skew");
  } catch (const RolledBack& error) {
    CHECK(error.cause().code == "40001");
    CHECK(error.retryable());
  }
  CHECK(seen == expected);
}

TEST_CASE_METHOD(World, "while a timed-out body still sleeps, another transaction gets its row lock",
                 "[scopes][C3]") {
  const bool lent = GENERATE(false, true);
  commit(0);
  CHECK_THROWS_AS(manager().run({.timeout = 1s},
                                [&](Scope& tx) {
                                  write(tx, 1);
                                  CHECK(tx.on(events()).receive("keys"));
                                  pqxx::transaction_base* work = lent ? &tx.on(a()).lend() : nullptr;
                                  const auto session = tx.on(b());
                                  std::async(std::launch::async, [&] { commit(1); }).get();

                                  CHECK_THROWS_AS(session.exec("INSERT INTO keys VALUES (2)"), TimedOut);
                                  CHECK_THROWS_AS(commit(3), TimedOut);
                                  if (lent) work->exec_params("INSERT INTO keys VALUES ($1)", 4);
                                }),
                  TimedOut);
  CHECK(keys() == Keys{0, 1});
}

TEST_CASE_METHOD(World, "a timeout stops a running statement and a waiting receive", "[scopes]") {
  const Options brief{.timeout = 200ms};
  const char* const forever = "SELECT pg_sleep(600)";
  CHECK_THROWS_AS(manager().run(brief, [&](Scope& tx) { tx.on(a()).exec(forever); }), TimedOut);
  CHECK_THROWS_AS(manager().run(brief, [&](Scope& tx) { tx.on(a()).lend().exec(forever); }), TimedOut);
  CHECK_THROWS_AS(manager().run(brief, [&](Scope& tx) { return tx.on(events()).receive("keys", 600s); }),
                  TimedOut);
  CHECK(eventually([&] { return db_a.waiting_for("PgSleep") == 0; }));
  commit(1);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a timeout that races the commit gives one outcome", "[scopes][C2]") {
  commit(0);
  Keys committed{0};
  int timed_out = 0;
  Duration timeout{1};
  for (int key = 1; key < 150; ++key) {
    try {
      manager().run({.timeout = timeout}, [&](Scope& tx) { write(tx, key); });
      committed.push_back(key);
      timeout = std::max(timeout * 2 / 3, Duration{1});
    } catch (const TimedOut&) {
      ++timed_out;
      timeout += timeout / 4 + 1ms;
    }
  }
  journal().before_decision = [&](const Decision&) { std::this_thread::sleep_for(1s); };
  manager().run({.timeout = 1s}, [&](Scope& tx) { write(tx, 1000); });
  committed.push_back(1000);

  CHECK(timed_out > 0);
  CHECK(committed.size() > 2);
  CHECK(eventually([&] { return prepared() == 0; }));
  CHECK(keys() == committed);
}

TEST_CASE_METHOD(World, "retry repeats the whole transaction, and only where that is safe", "[scopes]") {
  const Options thrice{.retry = {.attempts = 3}};
  const auto conflict = [&](Scope& tx) { tx.on(b()).exec("DO 'BEGIN RAISE serialization_failure; END'"); };
  int outer_runs = 0;
  int inner_runs = 0;

  SECTION("after a serialization failure, at the scope that began it") {
    manager().run(thrice, [&](Scope& outer) {
      write(outer, ++outer_runs);
      manager().run(thrice, [&](Scope& inner) {
        if (++inner_runs < 3) conflict(inner);
      });
    });
    CHECK(outer_runs == 3);
    CHECK(keys() == Keys{3});
  }
  SECTION("within its bound, and only if asked") {
    const auto body = [&](Scope& tx) {
      ++outer_runs;
      conflict(tx);
    };
    CHECK_THROWS_AS(manager().run(thrice, body), pqxx::serialization_failure);
    CHECK_THROWS_AS(manager().run(body), pqxx::serialization_failure);
    CHECK(outer_runs == 4);
  }
  SECTION("not after another error, nor when in doubt, nor after the commit") {
    CHECK_THROWS_AS(
        manager().run(thrice,
                      [&](Scope& tx) { tx.on(a()).exec("SELECT " + std::to_string(++outer_runs) + " / 0"); }),
        pqxx::data_exception);
    CHECK_THROWS_AS(manager().run(thrice,
                                  [&](Scope& tx) {
                                    write(tx, ++outer_runs);
                                    tx.after_commit([&] { manager().run(conflict); });
                                  }),
                    AfterCommitError);
    journal().after_decision = [](const Decision&) { throw pqxx::sql_error{"of the journal", "", "40001"}; };
    CHECK_THROWS_AS(manager().run(thrice, [&](Scope& tx) { write(tx, ++outer_runs); }), InDoubt);
    CHECK(outer_runs == 3);
  }
}

TEST_CASE_METHOD(World, "workers join on purpose, and commit refuses while one is in", "[scopes]") {
  Scope tx = manager().begin();
  std::vector<std::future<void>> workers;
  for (int key = 1; key <= 4; ++key) {
    workers.push_back(std::async(std::launch::async, [&, key, handoff = tx.hand_off()]() mutable {
      handoff.run([&](Scope&) { commit(key); });
    }));
  }
  for (auto& worker : workers) worker.get();
  {
    const Handoff waiting = tx.hand_off();
    CHECK_THAT(message_of<IllegalState>([&] { tx.commit(); }), Contains("a worker"));
  }
  CHECK(db_a.keys().empty());
  tx.commit();
  CHECK(keys() == Keys{1, 2, 3, 4});

  std::optional<Handoff> late;
  CHECK_THROWS_AS(manager().run([&](Scope& scope) {
    write(scope, 5);
    late.emplace(scope.hand_off());
  }),
                  IllegalState);
  CHECK_THROWS_AS(late->run([&](Scope& scope) { write(scope, 6); }), IllegalState);
  CHECK(db_a.keys() == Keys{1, 2, 3, 4});
}

TEST_CASE_METHOD(World, "a worker cannot write into another thread's nested scope", "[scopes]") {
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    Handoff handoff = tx.hand_off();
    manager().run(nested, [&](Scope&) {
      auto worker =
          std::async(std::launch::async, [&] { handoff.run([&](Scope& scope) { write(scope, 1); }); });
      CHECK_THAT(message_of<IllegalState>([&] { worker.get(); }), Contains("nested scope open"));
    });
  }),
                  UnexpectedRollback);
}

TEST_CASE_METHOD(World, "a worker's failure outlasts another thread's nested rollback", "[scopes]") {
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    write(tx, 1);
    Handoff handoff = tx.hand_off();
    manager().run(nested, [&](Scope& inner) {
      auto worker = std::async(std::launch::async, [&] { handoff.run([](Scope&) { throw Declined{}; }); });
      CHECK_THROWS_AS(worker.get(), Declined);
      inner.set_rollback_only();
    });
  }),
                  UnexpectedRollback);
  CHECK(keys().empty());
}

TEST_CASE_METHOD(World, "bad options and endless nesting are refused by name", "[scopes]") {
  const auto refusal = [&](const Options& how) {
    return message_of<ConfigError>([&] { manager().run(how, [](Scope&) {}); });
  };
  CHECK_THAT(refusal({.name = "pay", .timeout = -1s}), Contains("\"pay\"") && Contains("timeout"));
  CHECK_THAT(refusal({.propagation = Propagation::never, .isolation = Isolation::serializable}),
             Contains("isolation"));
  CHECK_THAT(refusal({.propagation = Propagation::mandatory, .retry = {.attempts = 2}}), Contains("retry"));

  int depth = 0;
  std::function<void(Scope&)> deeper = [&](Scope&) {
    ++depth;
    manager().run(nested, deeper);
  };
  CHECK_THAT(message_of<IllegalState>([&] { manager().run(deeper); }), Contains("more than 1000 deep"));
  CHECK(depth == 1000);
}

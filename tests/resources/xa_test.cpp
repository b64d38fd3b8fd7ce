#include "examples/berkeley_db.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/test_switch.hpp"
#include "tests/support/world.hpp"

#include <troth/testing.hpp>

#include <future>

using namespace troth;
namespace fs = test::fs;

namespace {

struct WithXa : test::World {
  WithXa() { fs::create_directory(store); }

  Xa& x() {
    if (manager().resources<Xa>().empty())
      manager().add<Xa>("x", *entries, XaOptions{.open = open_string, .reply_timeout = reply_timeout});
    return manager().get<Xa>("x");
  }
  void put(Scope& tx, int key) {
    tx.on(x()).run([&] { REQUIRE(test_switch_put(key)); });
  }
  void transfer(int key) {
    manager().run([&](Scope& tx) {
      insert(tx, a(), key);
      put(tx, key);
    });
  }
  void script(const std::string& entry, const std::vector<int>& codes) const {
    std::string lines;
    for (const int code : codes) lines += std::to_string(code) + "\n";
    test::write_file(store / ("script-" + entry), lines);
  }
  void set(const std::string& condition) const { test::write_file(store / condition, ""); }
  void lift(const std::string& condition) const { REQUIRE(fs::remove(store / condition)); }
  void alone(int key) {
    manager().run([&](Scope& tx) { put(tx, key); });
  }
  /// What `troth status` says of the one unfinished branch.
  [[nodiscard]] std::string obstacle() { return manager().status().unfinished.at(0).branches.at(0).detail; }
  [[nodiscard]] bool settles() {
    return eventually([&] { return holds_nothing() && manager().status().clean(); });
  }
  [[nodiscard]] Keys stored() const {
    Keys keys;
    for (const auto& file : fs::directory_iterator{store / "committed"}) {
      for (const std::string& line : test::lines_after("", test::read_file(file)))
        keys.push_back(std::stoi(line));
    }
    std::ranges::sort(keys);
    return keys;
  }
  [[nodiscard]] bool holds_nothing() const {
    return fs::is_empty(store / "active") && fs::is_empty(store / "prepared") &&
           fs::is_empty(store / "heuristic");
  }
  [[nodiscard]] Strings calls(const std::string& entry) const {
    return test::lines_after(entry + " ", test::read_file(store / "calls"));
  }
  std::string config_with(const std::string& library, const std::string& symbol) {
    return config("[resources.x]\ntype = 'xa'\nlibrary = '" + library + "'\nsymbol = '" + symbol +
                  "'\nopen = '" + open_string + "'\n");
  }

  fs::path store = folder / "store";
  std::string open_string = store.string() + ";password=hunter2";
  const xa_switch_t* entries = &test_switch;
  Duration reply_timeout = 30s;
};

struct WithBerkeley : WithXa {
  WithBerkeley() {
    entries = &db_xa_switch;
    open_string = store;
  }
  ~WithBerkeley() { close(); }
};

}  // namespace

TEST_CASE_METHOD(WithBerkeley,
                 "PostgreSQL and Berkeley DB commit and roll back together, from several threads", "[xa]") {
  Numbers numbers{manager(), x()};
  const auto client = [&](int first) {
    for (int key = first; key < first + 20; ++key) {
      manager().run({.retry = {.attempts = 1000, .longest_pause = 50ms}}, [&](Scope& tx) {
        insert(tx, a(), key);
        numbers.add(tx, key);
        if (key % 4 == 1) tx.set_rollback_only();
        if (key % 4 == 2) tx.on(b()).exec("SELECT 1");
      });
    }
  };
  std::vector<std::future<void>> clients;
  for (const int first : {0, 20, 40, 60}) clients.push_back(std::async(std::launch::async, client, first));
  for (auto& each : clients) each.get();
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    numbers.add(tx, 80);
    tx.on(a()).exec("NOTIFY cannot_prepare");
  }),
                  RolledBack);

  Keys in_berkeley;
  manager().run([&](Scope& tx) {
    for (int key = 0; key <= 80; ++key) {
      if (numbers.has(tx, key)) in_berkeley.push_back(key);
    }
  });
  CHECK(in_berkeley.size() == 60);
  CHECK(in_berkeley == db_a.keys());
  CHECK(manager().status().clean());
}

TEST_CASE_METHOD(WithBerkeley,
                 "Berkeley DB suspends for an inner transaction, and follows a branch to a worker", "[xa]") {
  Numbers numbers{manager(), x()};
  manager().run([&](Scope& outer) {
    outer.on(x()).run([&] {
      manager().run({.propagation = Propagation::requires_new}, [&](Scope& inner) { numbers.add(inner, 1); });
      numbers.add(outer, 2);
    });
    std::async(std::launch::async, [&, place = outer.hand_off()]() mutable {
      place.run([&](Scope& joined) { numbers.add(joined, 3); });
    }).get();
    outer.set_rollback_only();
  });
  manager().run(
      [&](Scope& tx) { CHECK((numbers.has(tx, 1) && !numbers.has(tx, 2) && !numbers.has(tx, 3))); });
}

TEST_CASE_METHOD(WithBerkeley, "after a kill, the Berkeley DB branch is recognised, and its decision kept",
                 "[xa][X1]") {
  test::Process victim{{"TROTH_STOP_AT=after record_decision", test::program("xa_subject"),
                        config_with("libdb-5.3.so", "db_xa_switch"), "berkeley"}};
  REQUIRE(victim.wait_until_stopped());
  victim.kill();
  for (const char* verb : {"status", "recover", "status"}) {
    const test::Finished result = command({verb, "--json"});
    CHECK(result.status == 1);
    CHECK_THAT(result.out,
               Contains(R"("decision": "commit")") && Contains("XAER_PROTO") && !Contains("foreign"));
  }
  CHECK(db_a.keys() == Keys{1});
}

TEST_CASE_METHOD(WithXa,
                 "the stock command finishes an XA branch that was killed before or after the decision",
                 "[xa]") {
  const bool decided = GENERATE(false, true);
  test::Process victim{{std::string{"TROTH_STOP_AT="} + (decided ? "after" : "before") + " record_decision",
                        test::program("xa_subject"),
                        config_with(test::program("libtest_switch.so"), "test_switch"), "test"}};
  REQUIRE(victim.wait_until_stopped());
  victim.kill();
  const test::Finished status = command({"status", "--json"});
  CHECK(status.status == 1);
  CHECK_THAT(status.out + command({"doctor"}).out, !Contains("hunter2"));
  CHECK(command({"recover"}).status == 0);
  CHECK(stored() == (decided ? Keys{1} : Keys{}));
  CHECK(db_a.keys() == stored());
  CHECK(holds_nothing());
}

TEST_CASE_METHOD(WithXa, "the XA adapter keeps the resource contract", "[xa][kit]") {
  const Strings breaches = testing::check_resource({
      .add = [&](Manager& kit,
                 const std::string& name) { kit.add<Xa>(name, test_switch, XaOptions{.open = store}); },
      .write = [](Manager& kit, const std::string& name,
                  int key) { kit.current().on(kit.get<Xa>(name)).run([&] { test_switch_put(key); }); },
      .read = [&](Manager&, const std::string&) { return stored(); },
  });
  CAPTURE(breaches);
  CHECK(breaches.empty());
}

TEST_CASE_METHOD(WithXa, "a lone writer commits in one phase, a reader hears no more, and each thread closes",
                 "[xa]") {
  manager().run([&](Scope& tx) { put(tx, 1); });
  manager().run([&](Scope& tx) {
    tx.on(x()).run([] {});
    insert(tx, a(), 2);
  });
  std::async(std::launch::async, [&] {
    manager().run({.propagation = Propagation::never},
                  [&](Scope& scope) { scope.on(x()).run([] { CHECK(!test_switch_put(3)); }); });
  }).get();
  CHECK(calls("commit") == Strings{"40000000"});
  CHECK(calls("prepare").size() == 1);
  CHECK(stored() == Keys{1});
  close();
  CHECK(eventually([&] { return calls("open").size() == calls("close").size(); }));
}

TEST_CASE_METHOD(WithXa, "requires_new inside the work suspends and resumes on the same thread", "[xa]") {
  manager().run([&](Scope& outer) {
    outer.on(x()).run([&] {
      manager().run({.propagation = Propagation::requires_new}, [&](Scope& inner) { put(inner, 1); });
      test_switch_put(2);
    });
    outer.set_rollback_only();
  });
  CHECK(calls("start") == Strings{"0", "0", "8000000"});
  CHECK(calls("end") == Strings{"2000000", "4000000", "4000000"});
  CHECK(stored() == Keys{1});
  CHECK(holds_nothing());
}

TEST_CASE_METHOD(WithXa, "a timed-out branch rolls back when its work returns, and the others at once",
                 "[xa][X2]") {
  static_cast<void>(x());
  CHECK_THROWS_AS(manager().run({.timeout = 500ms},
                                [&](Scope& tx) {
                                  insert(tx, a(), 1);
                                  tx.on(x()).run([&] {
                                    test_switch_put(1);
                                    db_a.sql("INSERT INTO keys VALUES (1)");  // Waits for the timeout.
                                    CHECK(calls("rollback").empty());
                                  });
                                }),
                  TimedOut);
  CHECK(eventually([&] { return holds_nothing(); }));
  CHECK(stored().empty());
}

TEST_CASE_METHOD(WithXa, "a failure before the decision rolls back everywhere, with its code", "[xa]") {
  const auto [entry, code] = GENERATE(table<std::string, int>({{"start", XAER_OUTSIDE},
                                                               {"end", XA_RBDEADLOCK},
                                                               {"prepare", XA_RBINTEGRITY},
                                                               {"prepare", XAER_RMERR},
                                                               {"prepare", XAER_RMFAIL}}));
  CAPTURE(entry, code);
  script(entry, {code});
  const auto outcome = thrown<RolledBack>([&] {
    manager().run([&](Scope& tx) {
      insert(tx, a(), 1);
      try {
        put(tx, 1);
      } catch (const XaError&) {
        // Swallowed.
      }
    });
  });
  CHECK(thrown<XaError>([&] { std::rethrow_exception(outcome.cause().error); }).code() == code);
  CHECK(outcome.retryable() == (code == XA_RBDEADLOCK));
  CHECK(holds_nothing());
  transfer(2);
  CHECK(stored() == Keys{2});
  CHECK(db_a.keys() == Keys{2});
}

TEST_CASE_METHOD(WithXa, "a commit outlasts XA_RETRY, a failed resource manager, and a heuristic that agrees",
                 "[xa]") {
  script("start", {GENERATE(XAER_RMFAIL, XA_RETRY)});
  script("commit", GENERATE(Keys(7, XA_RETRY), Keys{XAER_RMFAIL, XAER_NOTA}, Keys{XA_HEURCOM}));
  transfer(1);
  CHECK(eventually([&] { return holds_nothing() && manager().status().clean(); }));
  CHECK(stored() == Keys{1});
}

TEST_CASE_METHOD(WithXa, "a heuristic outcome is in the journal before the switch forgets it", "[xa]") {
  script("commit", {GENERATE(XA_HEURRB, XA_HEURMIX, XA_HEURHAZ, XAER_RMERR)});
  journal().before_decision = [&](const Decision&) { CHECK(calls("forget").empty()); };
  CHECK_THROWS_AS(transfer(1), Heuristic);
  CHECK(holds_nothing());
  CHECK(manager().recover().unfinished.at(0).verdict == Verdict::heuristic);
}

TEST_CASE_METHOD(WithXa, "recovery records a heuristic outcome, with a decision or with none", "[xa]") {
  const bool decided = GENERATE(false, true);
  options.background_recovery = false;
  (decided ? journal().after_decision : journal().before_decision) = [](const Decision&) {
    throw Declined{};
  };
  CHECK_THROWS_AS(transfer(1), InDoubt);
  script(decided ? "commit" : "rollback", {decided ? XA_HEURRB : XA_HEURCOM});
  for (int restart = 0; restart < 2; ++restart) {
    open();
    static_cast<void>(x());
    CHECK(manager().recover().unfinished.at(0).verdict == Verdict::heuristic);
    CHECK(holds_nothing());
  }
}

TEST_CASE_METHOD(WithXa, "the codes of a one-phase commit are told truthfully", "[xa]") {
  const auto answered = [&](int code) {
    script("commit", {code});
    alone(code);
  };
  answered(XA_HEURCOM);
  CHECK_THROWS_AS(answered(XA_RBINTEGRITY), RolledBack);
  CHECK_THROWS_AS(answered(XA_HEURRB), RolledBack);
  for (const int code : {XAER_RMFAIL, XAER_RMERR, XAER_PROTO, XAER_INVAL, XAER_ASYNC, XA_RETRY, -100})
    CHECK_THROWS_AS(answered(code), InDoubt);
  CHECK(settles());
  CHECK_THROWS_AS(answered(XA_HEURMIX), Heuristic);
  CHECK(stored() == Keys{XA_HEURCOM});
  CHECK(manager().recover().unfinished.at(0).verdict == Verdict::uncertain);
}

TEST_CASE_METHOD(WithXa, "a commit that was lost is reported, also if the switch then fails to scan",
                 "[xa]") {
  options.background_recovery = false;
  script("commit", {XAER_RMERR});
  script("recover", {XAER_RMFAIL});
  transfer(1);
  CHECK(manager().recover().unfinished.at(0).verdict == Verdict::heuristic);
}

TEST_CASE_METHOD(WithXa, "a one-phase commit that never reached the switch has rolled back", "[xa]") {
  options.background_recovery = false;
  const fs::path away = folder / "away";
  const auto body = [&](Scope& tx) {
    put(tx, 1);
    script("recover", {XAER_RMFAIL});
    CHECK(!manager().status().clean());
    fs::rename(store, away);  // So that no thread can open it again.
  };
  CHECK_THROWS_AS(manager().run(body), RolledBack);
}

TEST_CASE_METHOD(WithXa, "xa_recover lists more branches than fit at first", "[xa]") {
  fs::create_directory(store / "prepared");
  const int count = GENERATE(64, 150);
  for (int i = 0; i < count; ++i) test::write_file(store / "prepared" / ("other:" + std::to_string(i)), "");
  static_cast<void>(x());
  CHECK(std::ssize(manager().recover().others) == count);
}

TEST_CASE_METHOD(WithXa, "what a switch cannot do is refused by name, and loses no work", "[xa]") {
  manager().run([&](Scope& tx) {
    put(tx, 1);
    CHECK_THAT(
        message_of<IllegalState>([&] { manager().run({.propagation = Propagation::nested}, [](Scope&) {}); }),
        Contains("no savepoints"));
  });
  CHECK(stored() == Keys{1});

  xa_switch_t dynamic = test_switch;
  dynamic.flags |= TMREGISTER;
  CHECK_THAT(message_of<ConfigError>([&] { manager().add<Xa>("y", dynamic, XaOptions{}); }),
             Contains("dynamic registration"));
  CHECK_THAT(message_of<ConfigError>(
                 [&] { static_cast<void>(troth::open(config_with("libdb-5.3.so", "nothing"))); }),
             Contains("no symbol \"nothing\""));
  auto& lost = manager().add<Xa>("lost", test_switch, XaOptions{.open = "/nowhere;hunter2"});
  CHECK_THAT(message_of<XaError>([&] { manager().run([&](Scope& tx) { tx.on(lost).run([] {}); }); }),
             Contains("xa_open") && !Contains("hunter2"));
}

TEST_CASE_METHOD(WithXa, "an xa_forget that fails changes no verdict, and is repeated", "[xa]") {
  const int ending = GENERATE(XA_HEURCOM, XA_HEURRB);
  const bool cannot_open = GENERATE(false, true);
  CAPTURE(ending, cannot_open);
  script("commit", {ending});
  if (!cannot_open) script("forget", Keys(1000, XAER_RMERR));
  const auto attempt = [&] {
    manager().run([&](Scope& tx) {
      put(tx, 1);
      CHECK(manager().status().clean());
      if (cannot_open) set("full");
    });
  };
  if (ending == XA_HEURCOM) CHECK_NOTHROW(attempt());
  if (ending == XA_HEURRB) CHECK_THROWS_AS(attempt(), RolledBack);
  CHECK(stored().size() == (ending == XA_HEURCOM ? 1 : 0));
  CHECK(!holds_nothing());
  CHECK(manager().recover().clean());
  lift(cannot_open ? "full" : "script-forget");
  CHECK(settles());
}

TEST_CASE_METHOD(WithXa, "a heuristic commit keeps its decision until it is forgotten, across a restart",
                 "[xa]") {
  script("commit", {XA_HEURCOM});
  script("forget", Keys(1000, XAER_RMERR));
  transfer(1);
  close();
  lift("script-forget");
  static_cast<void>(x());
  CHECK(settles());
  CHECK(stored() == Keys{1});
}

TEST_CASE_METHOD(WithXa, "an unprepared branch is unfinished until a rollback gets through", "[xa]") {
  options.background_recovery = GENERATE(false, true);
  const int code = GENERATE(XAER_RMFAIL, XAER_PROTO, XAER_INVAL, XA_RETRY);
  const bool times_out = GENERATE(false, true);
  CAPTURE(code, times_out);
  script("rollback", Keys(1000, code));
  static_cast<void>(x());
  CHECK_THROWS(manager().run({.timeout = times_out ? 500ms : 60s}, [&](Scope& tx) {
    tx.on(x()).run([&] {
      test_switch_put(1);
      if (times_out) eventually([&] { return tx.is_rollback_only(); });
    });
    throw Declined{};
  }));
  CHECK(!holds_nothing());
  CHECK_THAT(obstacle(), Contains("rollback is not confirmed") && Contains("xa_rollback"));
  lift("script-rollback");
  CHECK(settles());
  CHECK(stored().empty());
}

TEST_CASE_METHOD(WithXa, "a branch is rolled back once a session can be opened for that", "[xa]") {
  options.background_recovery = false;
  manager().run([&](Scope& tx) {
    put(tx, 1);
    CHECK(manager().status().clean());
    set("full");
    tx.set_rollback_only();
  });
  CHECK_THAT(obstacle(), Contains("xa_open"));
  lift("full");
  CHECK(settles());
}

TEST_CASE_METHOD(WithXa, "a thread whose xa_end fails lets go of the branch, which is rolled back", "[xa]") {
  script("end", GENERATE(Keys{XAER_RMFAIL}, Keys{XAER_INVAL}, Keys(3, XAER_PROTO)));
  CHECK_THROWS_AS(alone(1), XaError);
  CHECK(settles());
  alone(2);
  CHECK(stored() == Keys{2});
}

TEST_CASE_METHOD(WithXa, "a session that gave an error is replaced", "[xa]") {
  options.background_recovery = false;
  static_cast<void>(x());
  script("recover", {GENERATE(XAER_RMERR, XAER_PROTO)});
  CHECK(!manager().status().clean());
  CHECK(manager().status().clean());
  CHECK(calls("close").size() == 1);
  CHECK(calls("open").size() == 2);
}

TEST_CASE_METHOD(WithXa, "a one-phase commit that answers late is unfinished meanwhile, and leaves nothing",
                 "[xa]") {
  const int code = GENERATE(XA_OK, XA_HEURCOM, XAER_RMFAIL);
  CAPTURE(code);
  reply_timeout = 1s;
  transfer(1);
  set("hang-commit");
  CHECK_THROWS_AS(alone(2), InDoubt);
  CHECK(!manager().recover().clean());
  CHECK_THAT(obstacle(), Contains("may have succeeded") && Contains("has not returned"));
  CHECK(calls("rollback").empty());
  script("commit", {code});
  lift("hanging-commit");
  CHECK(settles());
  CHECK(stored() == (code == XAER_RMFAIL ? Keys{1} : Keys{1, 2}));
}

TEST_CASE_METHOD(WithXa, "XAER_NOTA proves nothing while the prepare has not returned", "[xa]") {
  reply_timeout = 1s;
  options.background_recovery = false;
  set("hang-prepare");
  script("rollback", Keys(1000, XAER_NOTA));
  CHECK_THROWS_AS(transfer(1), RolledBack);
  CHECK_THAT(obstacle(), Contains("xa_prepare") && Contains("has not returned"));
  lift("script-rollback");
  lift("hanging-prepare");
  CHECK(settles());
  CHECK(stored().empty());
}

TEST_CASE_METHOD(WithXa,
                 "a branch that ends heuristically behind a failed prepare is never told as rolled back",
                 "[xa]") {
  const int ending = GENERATE(XA_HEURCOM, XA_HEURMIX);
  script("prepare", {XAER_RMERR});
  script("rollback", {ending});
  if (ending == XA_HEURMIX) {
    CHECK_THROWS_AS(transfer(1), Heuristic);
  } else {
    CHECK_NOTHROW(transfer(1));
    CHECK(db_a.keys() == stored());
  }
  CHECK(holds_nothing());
}

TEST_CASE_METHOD(WithXa, "a decided branch that xa_recover does not list yet is committed all the same",
                 "[xa]") {
  options.background_recovery = false;
  set("unlisted");
  script("commit", Keys(1000, XA_RETRY));
  transfer(1);
  CHECK(!manager().recover().clean());
  lift("script-commit");
  CHECK(manager().recover().clean());
  CHECK(stored() == Keys{1});
}

TEST_CASE_METHOD(WithXa, "a thread that hangs in xa_recover is replaced", "[xa]") {
  reply_timeout = 1s;
  options.background_recovery = false;
  static_cast<void>(x());
  set("hang-recover");
  CHECK_THAT(manager().status().resources.at(3).error, Contains("reply_timeout"));
  CHECK(manager().status().clean());
  lift("hanging-recover");
  close();
  CHECK(eventually([&] { return calls("open").size() == calls("close").size(); }));
}

TEST_CASE_METHOD(WithXa, "an xa_close that hangs does not hold up the end of the manager", "[xa]") {
  options.background_recovery = false;
  static_cast<void>(x());
  CHECK(manager().status().clean());
  set("hang-close");
  auto closing = std::async(std::launch::async, [&] { close(); });
  CHECK(closing.wait_for(20s) == std::future_status::ready);
  lift("hanging-close");
}

TEST_CASE_METHOD(WithBerkeley,
                 "a branch that an open cursor keeps from ending is unfinished until its locks are free",
                 "[xa]") {
  Numbers numbers{manager(), x()};
  DB* other = nullptr;
  manager().run({.propagation = Propagation::never}, [&](Scope& scope) {
    scope.on(x()).run([&] {
      REQUIRE(db_create(&other, nullptr, DB_XA_CREATE) == 0);
      REQUIRE(other->open(other, nullptr, "other.db", nullptr, DB_BTREE,
                          DB_CREATE | DB_AUTO_COMMIT | DB_THREAD, 0600) == 0);
    });
  });
  DBC* cursor = nullptr;
  const auto body = [&](Scope& tx) {
    numbers.add(tx, 1);
    tx.on(x()).run([&] { REQUIRE(other->cursor(other, nullptr, &cursor, 0) == 0); });
  };
  CHECK_THAT(message_of<XaError>([&] { manager().run(body); }), Contains("xa_end"));
  CHECK_THAT(obstacle(), Contains("still holds the branch"));

  cursor->close(cursor);
  manager().run([&](Scope& tx) { tx.on(x()).run([] {}); });
  REQUIRE(eventually([&] { return manager().status().clean(); }));
  CHECK(!manager().run([&](Scope& tx) { return numbers.has(tx, 1); }));
  other->close(other, 0);
}

// What becomes of a part when its caller, or its service, goes away.

#include "tests/serve/two_services.hpp"

using namespace troth;
using test::Node;

namespace {

/// The text of `troth`, with its line breaks and indents taken out.
std::string flat(const std::string& text) {
  std::string words;
  std::istringstream stream{text};
  for (std::string word; stream >> word;) words += word + " ";
  return words;
}

std::string waiting_part(Node& service) {
  const Report report = service.manager().status();
  REQUIRE(report.unfinished.size() == 1);
  REQUIRE(report.unfinished[0].verdict == Verdict::waiting);
  return report.unfinished[0].id;
}

}  // namespace

TEST_CASE_METHOD(TwoServices, "a service that restarts after its yes waits for its caller",
                 "[services][S5]") {
  const bool decided = GENERATE(false, true);
  ledger.is_shared = GENERATE(false, true);
  const std::string id = shop.strand(ledger, 1, decided);
  ledger.close();
  const test::Finished alone = ledger.command({"recover"});
  CHECK(alone.status == 1);
  CHECK_THAT(flat(alone.out), Contains("caller: \"shop\", transaction " + id));
  CHECK(ledger.command({"forget", id, "--yes"}).status != 0);
  ledger.open();
  CHECK_FALSE(ledger.manager().recover().clean());
  REQUIRE(ledger.prepared() == 1);
  CHECK_THAT(flat(shop.command({"status"}).out), Contains("holds " + waiting_part(ledger) + " on db"));

  const test::Finished recovery = shop.command({"recover"});
  INFO(recovery.out << recovery.err);
  CHECK(recovery.status == 0);
  CHECK(ledger.prepared() == 0);
  CHECK(keys().size() == (decided ? 1 : 0));
  CHECK(eventually([&] { return ledger.manager().status().clean(); }));
}

TEST_CASE_METHOD(TwoServices, "a service's callbacks wait for a caller that is slow to decide",
                 "[services]") {
  const bool commits = GENERATE(false, true);
  std::atomic<std::optional<Outcome>> heard{};
  shop.journal().before_decision = [&](const Decision&) {
    waiting_part(ledger);
    CHECK_FALSE(heard.load());
    if (!commits) throw Refusal{std::make_exception_ptr(Declined{})};
  };
  try {
    shop.manager().run([&](Scope&) {
      shop.insert(1);
      in_ledger([&](Scope& part) {
        ledger.insert(1);
        part.after_completion([&](Outcome outcome) { heard = outcome; });
      });
    });
  } catch (const RolledBack&) {
    CHECK_FALSE(commits);
  }
  CHECK(ledger.prepared() == 0);
  CHECK(eventually([&] { return heard.load() == (commits ? Outcome::committed : Outcome::rolled_back); }));
  CHECK(keys().size() == (commits ? 1 : 0));
}

TEST_CASE_METHOD(TwoServices, "open work ends at its deadline, which is always set", "[services][S6]") {
  shop.calling.timeout = 300ms;
  const std::string message = message_of<RolledBack>([&] {
    shop.manager().run([&](Scope&) {
      shop.insert(1);
      insert_in_ledger(1);
      REQUIRE(eventually([&] { return ledger.working() == 0; }));
    });
  });
  CHECK_THAT(message, Contains("ran past its timeout"));
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices,
                 "a lost request or reply at any step leaves all or nothing, as the caller was told",
                 "[services]") {
  using Fault = test::Relay::Fault;
  const std::string action = GENERATE("/prepare", "/commit", "/rollback");
  const Fault fault = GENERATE(Fault::cut, Fault::lose_reply, Fault::hold_replies);
  CAPTURE(action, fault);
  shop.calling = {.secret = test::secret, .timeout = 10min, .reply_timeout = 1s};
  ledger.open();
  relay.at(action, fault);
  bool has_committed = false;
  try {
    shop.manager().run([&](Scope&) {
      shop.insert(1);
      insert_in_ledger(1);
      relay.set_closed(fault == Fault::cut);
      if (action == "/rollback") throw Declined{};
    });
    has_committed = true;
  } catch (const std::exception& error) {
    CHECK((action != "/commit" || fault == Fault::cut));
  }
  relay.set_closed(false);
  relay.hold_replies(false);
  CHECK(keys().size() == (has_committed ? 1 : 0));
  CHECK(eventually([&] { return shop.manager().status().clean() && ledger.decisions().empty(); }));
}

TEST_CASE_METHOD(TwoServices, "a service whose journal fails after its yes rolls nothing back",
                 "[services][S5]") {
  std::atomic<int> failures = 3;
  ledger.journal().before_replacing = [&] {
    if (--failures >= 0) throw Refusal{std::make_exception_ptr(ResourceError{"the disk is full"})};
  };
  shop.commit(ledger, 1);
  CHECK(keys() == Keys{1});
  CHECK(failures < 0);
}

TEST_CASE_METHOD(TwoServices, "a caller is not clean while its service cannot finish", "[services]") {
  const bool decided = GENERATE(false, true);
  ledger.open();
  shop.strand(ledger, 1, decided);
  ledger.close();
  test::Relay to_the_database{ledger.database->server.port()};
  to_the_database.set_closed(true);
  ledger.url = ledger.database->url_through(to_the_database.port());
  ledger.open();
  for (int attempt = 0; attempt < 2; ++attempt) {
    const test::Finished recovery = shop.command({"recover"});
    CHECK(recovery.status == 1);
    CHECK_THAT(flat(recovery.out), Contains("has not finished yet"));
  }
  to_the_database.set_closed(false);
  CHECK(shop.command({"recover", "--wait", "30"}).status == 0);
  CHECK(ledger.prepared() == 0);
  CHECK(keys().size() == (decided ? 1 : 0));
  ledger.close();
}

TEST_CASE_METHOD(TwoServices, "only the journal that voted can say that a part is done", "[services][S8]") {
  const bool is_restored = GENERATE(false, true);
  ledger.open();
  ledger.close();
  test::fs::copy(ledger.folder / "journal", ledger.folder / "backup", test::fs::copy_options::recursive);
  const std::string id = shop.strand(ledger, 1, true);
  ledger.close();
  test::fs::remove_all(ledger.folder / "journal");
  if (is_restored) test::fs::rename(ledger.folder / "backup", ledger.folder / "journal");
  ledger.open();

  const test::Finished recovery = shop.command({"recover"});
  CHECK(recovery.status == 1);
  CHECK_THAT(flat(recovery.out), Contains(is_restored ? "has lost the vote" : "another server"));
  REQUIRE(ledger.prepared() == 1);
  for (Node* node : {&shop, &ledger})
    CHECK_THAT(flat(node->command({"status"}).out), Contains("A service has lost its journal"));
  const std::string part = to_string(parse_xid(ledger.database->prepared()[0]).value().transaction);
  CHECK_THAT(flat(shop.command({"show", part}).out), Contains("id " + id) && Contains("decision commit"));
  CHECK(ledger.command({"resolve", part, "--commit", "--yes"}).status == 0);
  CHECK(keys() == Keys{1});
  CHECK(shop.command({"recover"}).status == (is_restored ? 0 : 1));
}

TEST_CASE_METHOD(TwoServices, "an operator settles for a caller, who may come back with the other decision",
                 "[services][S11]") {
  const bool decided = GENERATE(false, true);
  const bool commits = GENERATE(false, true);
  ledger.is_shared = decided;
  CAPTURE(decided, commits);
  const std::string id = shop.strand(ledger, 1, decided);
  const std::string part = waiting_part(ledger);
  const test::Finished resolution =
      ledger.command({"resolve", part, commits ? "--commit" : "--rollback", "--yes"});
  INFO(resolution.out << resolution.err);
  CHECK(resolution.status == 0);
  CHECK(ledger.prepared() == 0);
  CHECK(ledger.keys().size() == (commits ? 1 : 0));
  ledger.open();
  CHECK(ledger.manager().recover().clean());

  const int expected = decided == commits ? 0 : 1;
  CHECK(shop.command({"recover"}).status == expected);
  for (Node* node : {&shop, &ledger}) {
    const test::Finished status = node->command({"status"});
    CHECK(status.status == expected);
    CHECK(Contains("heuristic").match(status.out) == (decided != commits));
  }
  if (decided != commits) {
    CHECK(shop.command({"forget", id, "--yes"}).status == 0);
    CHECK(ledger.command({"forget", part, "--yes"}).status == 0);
  }
  CHECK(shop.command({"recover"}).status == 0);
  CHECK(ledger.manager().recover().clean());
  if (!ledger.is_shared) CHECK(ledger.decisions().empty());
}

TEST_CASE_METHOD(TwoServices, "a caller that has lost its journal is shown what a service's operator did",
                 "[services][S11]") {
  const std::string id = shop.strand(ledger, 1, true);
  CHECK(ledger.command({"resolve", id, "--commit", "--yes"}).status == 2);
  CHECK(ledger.command({"resolve", waiting_part(ledger), "--commit", "--yes"}).status == 0);
  test::fs::remove_all(shop.folder / "journal");
  shop.open();
  CHECK_THAT(flat(shop.command({"status"}).out), Contains("unknown run") && Contains("ledger: committed"));
  CHECK_THAT(shop.command({"resolve", id, "--rollback", "--yes"}).err, Contains("--force"));
  CHECK(shop.command({"resolve", id, "--commit", "--yes"}).status == 0);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a service's branch that is rolled back by hand is a heuristic outcome at both",
                 "[services][S11]") {
  shop.journal().before_decision = [&](const Decision&) {
    for (const std::string& xid : ledger.database->prepared())
      ledger.database->sql("ROLLBACK PREPARED '" + xid + "'");
  };
  CHECK_THROWS_AS(shop.commit(ledger, 1), Heuristic);
  for (Node* node : {&shop, &ledger}) CHECK_THAT(node->command({"status"}).out, Contains("heuristic"));
  CHECK_THAT(flat(shop.command({"status"}).out), Contains("perhaps only in part"));
  CHECK_THAT(shop.command({"show", "shop"}).out, Contains("heuristic, against a decision to commit"));
}

TEST_CASE_METHOD(TwoServices,
                 "a request that reaches another instance is passed on, or answered from the journal",
                 "[services][S7]") {
  const std::unique_ptr<Node> other = ledger.replica();
  ledger.open();
  int callbacks = 0;
  const auto in_both = [&](int key) {
    shop.insert(key);
    shop.insert(key + 1);
    insert_in_ledger(key);
    shop.call(*other, [&](Scope& part) {
      other->insert(key + 1);
      part.after_commit([&] { ++callbacks; });
    });
  };
  shop.manager().run([&](Scope&) {
    in_both(1);
    shop.manager().run({.propagation = Propagation::nested}, [&](Scope& inner) {
      in_both(3);
      inner.set_rollback_only();
    });
  });
  CHECK(callbacks == 1);

  shop.journal().before_decision = [&](const Decision&) { other->close(); };
  shop.manager().run([&](Scope&) { in_both(5); });
  CHECK(keys() == Keys{1, 2, 5, 6});

  shop.journal().before_decision = nullptr;
  CHECK_THROWS_AS(shop.manager().run([&](Scope&) {
    in_both(7);
    other->open();
  }),
                  RolledBack);
  CHECK(keys() == Keys{1, 2, 5, 6});
}

TEST_CASE_METHOD(TwoServices, "a call that a proxy sends to two instances commits once at most",
                 "[services][S2]") {
  const std::unique_ptr<Node> other = ledger.replica();
  const std::string message = message_of<RolledBack>([&] {
    shop.manager().run([&](Scope&) {
      const Service::Call call = shop.begin_call(ledger);
      CHECK_FALSE(ledger.manager().join(call.token(), [&](Scope&) { ledger.insert(1); }).has_failed());
      call.returned(other->manager().join(call.token(), [&](Scope&) { other->insert(2); }).text());
      insert_in_ledger(3);
    });
  });
  CHECK_THAT(message, Contains("other calls than its caller counts"));
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "instances that do not share a journal are refused", "[services][S7]") {
  Node stranger{"ledger"};
  CHECK_THAT(message_of<ServiceError>([&] {
               shop.manager().run([&](Scope&) {
                 insert_in_ledger(1);
                 shop.call(stranger, [](Scope&) {});
               });
             }),
             Contains("must share a journal"));
  CHECK_THAT(message_of<RolledBack>([&] { shop.commit(stranger, 1); }), Contains("another journal"));
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a reader's callbacks hear the true outcome, however slow the top is",
                 "[services]") {
  Node leaf{"leaf"};
  ledger.calls(leaf);
  const bool reads = GENERATE(false, true);
  std::atomic<std::optional<Outcome>> heard{};
  shop.journal().before_decision = [&](const Decision&) { waiting_part(ledger); };
  shop.manager().run([&](Scope&) {
    shop.insert(1);
    in_ledger([&](Scope&) {
      ledger.insert(1);
      ledger.call(leaf, [&](Scope& part) {
        if (reads) part.on(leaf.db()).exec("TABLE keys");
        part.after_completion([&](Outcome outcome) { heard = outcome; });
      });
    });
  });
  CHECK(eventually([&] { return heard.load().has_value(); }));
  CHECK(heard.load() == Outcome::committed);
  CHECK(eventually([&] { return leaf.decisions().empty(); }));
  CHECK(keys() == Keys{1});
  ledger.close();
}

TEST_CASE_METHOD(TwoServices, "a slow caller's word reaches the callbacks through another instance",
                 "[services][S7]") {
  const std::unique_ptr<Node> other = ledger.replica();
  other->options.recovery_interval = 1h;
  ledger.open();
  std::atomic<bool> has_heard = false;
  shop.journal().before_decision = [&](const Decision&) { waiting_part(ledger); };
  shop.manager().run([&](Scope&) {
    shop.call(*other, [&](Scope& part) {
      other->insert(1);
      part.after_commit([&] { has_heard = true; });
    });
  });
  CHECK(eventually([&] { return has_heard.load(); }));
}

TEST_CASE_METHOD(TwoServices, "a backup of a service's journal misleads no caller", "[services][S8]") {
  ledger.add_more = [&](Manager& manager) { manager.add<Queue>("queue", ledger.folder / "queue"); };
  const auto copy_journal = [&](const char* from, const char* to) {
    ledger.close();
    test::fs::remove_all(ledger.folder / to);
    test::fs::copy(ledger.folder / from, ledger.folder / to, test::fs::copy_options::recursive);
    ledger.open();
  };
  SECTION("if it has a vote that has since committed") {
    shop.journal().before_decision = [&](const Decision&) { copy_journal("journal", "backup"); };
    shop.commit(ledger, 1);
    REQUIRE(eventually([&] { return shop.decisions().empty(); }));
    copy_journal("backup", "journal");
    CHECK(shop.manager().recover().clean());
    CHECK(ledger.command({"resolve", waiting_part(ledger), "--commit", "--yes"}).status == 0);
    CHECK(shop.manager().recover().clean());
    CHECK(keys() == Keys{1});
  }
  SECTION("if it lacks a vote whose only branch is a queue's") {
    ledger.open();
    copy_journal("journal", "backup");
    shop.journal().before_decision = [&](const Decision&) { copy_journal("backup", "journal"); };
    shop.manager().run([&](Scope&) {
      in_ledger([&](Scope& part) { part.on(ledger.manager().get<Queue>("queue")).send("keys", "1"); });
    });
    CHECK_FALSE(shop.manager().recover().clean());
  }
}

TEST_CASE_METHOD(TwoServices,
                 "a caller that has forgotten a service still finds its decision by that service's id",
                 "[services][S8]") {
  const std::string id = shop.strand(ledger, 1, true);
  const std::string part = waiting_part(ledger);
  ledger.close();
  CHECK(shop.command({"recover"}).status == 1);
  static_cast<void>(shop.command({"forget", id, "--yes"}));
  test::fs::remove_all(ledger.folder / "journal");
  ledger.open();
  CHECK(shop.command({"recover"}).status == 0);
  CHECK_THAT(flat(shop.command({"show", part}).out), Contains("decision commit, forgotten"));
  CHECK(ledger.command({"resolve", part, "--commit", "--yes"}).status == 0);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a service with no resource runs its callbacks for a slow caller",
                 "[services]") {
  std::unique_ptr<Journal> owned = rocksdb_journal(ledger.folder / "bare");
  Journal& journal = *owned;
  Manager bare{ledger.options, std::move(owned)};
  serve(bare, ledger.serving);
  std::atomic<bool> has_heard = false;
  shop.journal().before_decision = [&](const Decision&) { CHECK(bare.status().unfinished.size() == 1); };
  shop.manager().run([&](Scope&) {
    const Service::Call call = shop.begin_call(ledger);
    call.returned(
        bare.join(call.token(), [&](Scope& part) { part.after_commit([&] { has_heard = true; }); }).text());
  });
  CHECK(eventually([&] { return has_heard && block_on(journal.decisions()).empty(); }));
}

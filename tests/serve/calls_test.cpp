#include "tests/serve/two_services.hpp"

#include <future>

using namespace troth;
using test::Node;

TEST_CASE_METHOD(TwoServices, "one call costs two requests between the managers, and leaves no record",
                 "[services]") {
  shop.commit(ledger, 1);
  relay.take_requests();
  shop.commit(ledger, 2);
  Strings actions;
  const std::string requests = relay.take_requests();
  for (std::size_t at = 0; (at = requests.find("POST /troth/1/", at)) != std::string::npos; at += 14)
    actions.push_back(requests.substr(at + 14, requests.find(' ', at + 14) - at - 14));
  std::erase_if(actions, [](const std::string& each) { return each == "list" || each == "alive"; });
  CHECK(actions == Strings{"prepare", "commit"});
  CHECK(keys() == Keys{1, 2});
  CHECK(shop.decisions().empty());
  CHECK(ledger.decisions().empty());
}

TEST_CASE_METHOD(TwoServices, "a service that is the only writer is prepared all the same",
                 "[services][S9]") {
  relay.at("/commit", test::Relay::Fault::lose_reply);
  shop.manager().run([&](Scope&) { insert_in_ledger(1); });
  CHECK(shop.journal().decisions_recorded == 1);
  CHECK(ledger.keys() == Keys{1});
  CHECK(eventually([&] { return shop.decisions().empty(); }));
}

TEST_CASE_METHOD(TwoServices, "a failure in a service reaches its caller with its cause, and dooms it",
                 "[services]") {
  shop.commit(ledger, 1);
  const auto outcome = thrown<RolledBack>([&] {
    shop.manager().run([&](Scope&) {
      shop.insert(2);
      const auto failure = thrown<ServiceError>([&] { insert_in_ledger(1); });
      CHECK(failure.cause().code == "23505");
      CHECK_THAT(failure.what(), Contains("service \"ledger\"") && Contains("duplicate key"));
    });
  });
  CHECK(outcome.cause().resource == "ledger");
  CHECK(outcome.cause().code == "23505");
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "what a service swallows or marks dooms its caller too", "[services]") {
  const bool marks = GENERATE(false, true);
  const auto body = [&](Scope& part) {
    ledger.insert(1);
    if (marks) return part.set_rollback_only();
    CHECK_THROWS(ledger.insert(1));
  };
  CHECK_THROWS_AS(shop.manager().run([&](Scope&) { in_ledger(body); }), ServiceError);
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a rule lets an exception leave a service without dooming its caller",
                 "[services]") {
  shop.manager().run([&](Scope&) {
    shop.insert(1);
    const Service::Call call = shop.begin_call(ledger);
    const CallReceipt receipt =
        ledger.manager().join(call.token(), {.rules = {no_rollback_for<Declined>()}}, [&](Scope&) {
          ledger.insert(1);
          throw Declined{};
        });
    CHECK_FALSE(receipt.has_failed());
    CHECK(describe(receipt.error()) == "declined");
    call.returned(receipt.text());
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a call with no receipt dooms the whole transaction", "[services][S1]") {
  const bool is_nested = GENERATE(false, true);
  const bool arrives = GENERATE(false, true);
  const auto lose_the_reply = [&](Scope&) {
    const Service::Call call = shop.begin_call(ledger);
    if (arrives)
      CHECK_FALSE(ledger.manager().join(call.token(), [&](Scope&) { ledger.insert(2); }).has_failed());
    if (is_nested) throw Declined{};
  };
  const std::string message = message_of<RolledBack>([&] {
    shop.manager().run([&](Scope&) {
      shop.insert(1);
      try {
        shop.manager().run({.propagation = is_nested ? Propagation::nested : Propagation::required},
                           lose_the_reply);
      } catch (const Declined&) {
        // The body goes on.
      }
    });
  });
  CHECK_THAT(message, Contains("call 1 to service \"ledger\" has no receipt"));
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a call works once, and never after the end", "[services][S2]") {
  int runs = 0;
  const auto body = [&](Scope&) { ledger.insert(++runs); };
  std::string used;
  shop.manager().run([&](Scope&) {
    shop.insert(1);
    const Service::Call call = shop.begin_call(ledger);
    const CallReceipt first = ledger.manager().join(used = call.token(), body);
    CHECK_THAT(describe(ledger.manager().join(used, body).error()), Contains("has come before"));
    call.returned(first.text());
    CHECK_THROWS_AS(call.returned(first.text()), IllegalState);
  });
  CHECK_THAT(describe(ledger.manager().join(used, body).error()), Contains("after the end"));

  std::string unused;
  CHECK_THROWS_AS(shop.manager().run([&](Scope&) { unused = shop.begin_call(ledger).token(); }), RolledBack);
  CHECK_THAT(describe(ledger.manager().join(unused, body).error()), Contains("after the end"));
  CHECK(runs == 1);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a receipt fits only its own call", "[services][S10]") {
  const std::string message = message_of<ServiceError>([&] {
    shop.manager().run([&](Scope&) {
      const Service::Call first = shop.begin_call(ledger);
      const Service::Call second = shop.begin_call(ledger);
      const CallReceipt receipt = ledger.manager().join(first.token(), [&](Scope&) { ledger.insert(1); });
      first.returned(receipt.text());
      second.returned(receipt.text());
    });
  });
  CHECK_THAT(message, Contains("of another call"));
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a nested rollback undoes the service's part of it, and its failure",
                 "[services]") {
  Strings heard;
  const Options nested{.propagation = Propagation::nested};
  shop.manager().run([&](Scope&) {
    CHECK_THROWS_AS(shop.manager().run(nested,
                                       [&](Scope&) {
                                         in_ledger([&](Scope& part) {
                                           ledger.insert(1);
                                           part.after_commit([&] { heard.emplace_back("1 committed"); });
                                           part.after_rollback([&] { heard.emplace_back("1 rolled back"); });
                                         });
                                         throw Declined{};
                                       }),
                    Declined);
    CHECK(heard == Strings{"1 rolled back"});
    insert_in_ledger(2);
    shop.manager().run(nested, [&](Scope&) {
      insert_in_ledger(3);
      CHECK_THROWS_AS(shop.manager().run(nested,
                                         [&](Scope&) {
                                           insert_in_ledger(4);
                                           insert_in_ledger(2);
                                         }),
                      ServiceError);
      insert_in_ledger(5);
    });
    insert_in_ledger(6);
  });
  CHECK(ledger.keys() == Keys{2, 3, 5, 6});
  CHECK(heard.size() == 1);
}

TEST_CASE("a nested rollback at the top reaches the end of a chain", "[services]") {
  Node last{"last"};
  Node middle{"middle", 1};
  Node first{"first"};
  middle.calls(last);
  first.calls(middle);
  std::string root;
  const auto insert_below = [&](int key) {
    first.call(middle, [&](Scope&) {
      middle.insert(key);
      middle.call(last, [&](Scope& part) {
        CHECK(part.root_id() == root);
        last.insert(key);
      });
    });
  };
  first.manager().run([&](Scope& tx) {
    CHECK((root = tx.id()) == tx.root_id());
    insert_below(1);
    const Savepoint savepoint = tx.create_savepoint();
    for (const int key : {2, 3}) {
      insert_below(key);
      tx.rollback_to(savepoint);
    }
    insert_below(4);
  });
  CHECK(middle.keys() == Keys{1, 4});
  CHECK(last.keys() == Keys{1, 4});
}

TEST_CASE("a diamond commits whole, and two paths to one row end at the deadline", "[services][S3][S4]") {
  Node bottom{"bottom"};
  Node left{"left", 1};
  Node top{"top"};
  left.calls(bottom);
  top.calls(left);
  top.calls(bottom);
  const auto insert_both = [&](int one, int other, Duration timeout) {
    top.manager().run({.timeout = timeout}, [&](Scope&) {
      top.call(left, [&](Scope&) { left.call(bottom, [&](Scope&) { bottom.insert(one); }); });
      top.call(bottom, [&](Scope&) { bottom.insert(other); });
    });
  };
  insert_both(1, 2, 30s);
  bottom.serving.max_timeout = 1s;
  bottom.open();
  CHECK_THAT(message_of<RolledBack>([&] { insert_both(3, 3, 30s); }), Contains("by two paths"));
  CHECK(bottom.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(TwoServices, "a call that comes back to its caller is refused at once", "[services][S3]") {
  const std::unique_ptr<Node> twin = shop.replica();
  ledger.calls(shop);
  Node& target = GENERATE(false, true) ? *twin : shop;
  const auto call_back = [&](Scope&) { ledger.call(target, [&](Scope&) { target.insert(1); }); };
  CHECK_THAT(message_of<ServiceError>([&] { shop.manager().run([&](Scope&) { in_ledger(call_back); }); }),
             Contains("has come back to \"shop\""));

  shop.manager().run([&](Scope&) {
    in_ledger([&](Scope&) { ledger.manager().run({.propagation = Propagation::requires_new}, call_back); });
  });
  CHECK(shop.keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "calls that overlap share one branch, and take turns on it", "[services][S4]") {
  ledger.open();
  shop.manager().run([&](Scope&) {
    shop.insert(8);
    in_ledger([&](Scope&) { ledger.insert(0); });
    std::vector<std::pair<Service::Call, std::future<CallReceipt>>> calls;
    for (int i = 0; i < 8; ++i) {
      const Service::Call call = shop.begin_call(ledger);
      calls.emplace_back(call, std::async(std::launch::async, [&, call] {
                           return ledger.manager().join(call.token(), [&](Scope& part) {
                             const int key =
                                 part.on(ledger.db()).exec("SELECT key FROM keys")[0][0].as<int>();
                             part.on(ledger.db()).exec("UPDATE keys SET key = $1", key + 1);
                           });
                         }));
    }
    for (auto& [call, receipt] : calls) call.returned(receipt.get().text());
  });
  CHECK(keys() == Keys{8});
}

TEST_CASE_METHOD(TwoServices, "isolation, read-only and the deadline travel", "[services]") {
  shop.manager().run({.isolation = Isolation::serializable}, [&](Scope&) {
    in_ledger([&](Scope& part) {
      CHECK(part.on(ledger.db()).exec("SHOW transaction_isolation")[0][0].as<std::string>() ==
            "serializable");
    });
  });
  CHECK(thrown<ServiceError>(
            [&] { shop.manager().run({.read_only = true}, [&](Scope&) { insert_in_ledger(1); }); })
            .cause()
            .code == "25006");
  const auto sleep = [&](Scope& part) { part.on(ledger.db()).exec("SELECT pg_sleep(600)"); };
  CHECK_THROWS_AS(shop.manager().run({.timeout = 300ms}, [&](Scope&) { in_ledger(sleep); }), TimedOut);
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a service that only read costs no decision, unless its callback writes",
                 "[services]") {
  const bool writes = GENERATE(false, true);
  shop.manager().run([&](Scope&) {
    shop.insert(1);
    in_ledger([&](Scope& part) {
      part.on(ledger.db()).exec("TABLE keys");
      part.before_commit([&] {
        if (writes) ledger.insert(1);
      });
    });
  });
  CHECK(shop.journal().decisions_recorded == (writes ? 1 : 0));
  CHECK(ledger.keys().size() == (writes ? 1 : 0));
}

TEST_CASE_METHOD(TwoServices, "a veto in a service rolls its caller back, whether or not it wrote",
                 "[services]") {
  const bool writes = GENERATE(false, true);
  std::optional<Outcome> heard;
  const std::string message = message_of<RolledBack>([&] {
    shop.manager().run([&](Scope&) {
      shop.insert(1);
      in_ledger([&](Scope& part) {
        if (writes) ledger.insert(1);
        part.before_commit([] { throw Declined{}; });
        part.after_completion([&](Outcome outcome) { heard = outcome; });
      });
    });
  });
  CHECK_THAT(message, Contains("voted no: declined"));
  CHECK(heard == Outcome::rolled_back);
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a service's callbacks hear of a rollback that follows its yes", "[services]") {
  shop.database->sql("ALTER TABLE keys DROP CONSTRAINT keys_pkey, ADD UNIQUE (key) INITIALLY DEFERRED");
  Strings heard;
  CHECK_THROWS_AS(shop.manager().run([&](Scope&) {
    shop.insert(1);
    shop.insert(1);
    in_ledger([&](Scope& part) {
      ledger.insert(1);
      part.before_commit([&] { heard.emplace_back("before"); });
      part.after_commit([&] { heard.emplace_back("committed"); });
      part.after_rollback([&] { heard.emplace_back("rolled back"); });
    });
  }),
                  RolledBack);
  CHECK(heard == Strings{"before", "rolled back"});
  CHECK(keys().empty());
  CHECK(ledger.decisions().empty());
}

TEST_CASE_METHOD(TwoServices, "a conflict in a service makes its caller retry", "[services]") {
  int attempts = 0;
  shop.manager().run({.retry = {.attempts = 3}}, [&](Scope&) {
    shop.insert(1);
    in_ledger([&](Scope& part) {
      if (++attempts < 3) part.on(ledger.db()).exec("DO $$BEGIN RAISE serialization_failure; END$$");
      ledger.insert(1);
    });
  });
  CHECK(attempts == 3);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a call outside a transaction commits by itself, once", "[services]") {
  shop.manager().run({.propagation = Propagation::never}, [&](Scope&) {
    const Service::Call call = shop.begin_call(ledger);
    int key = 0;
    const auto body = [&](Scope& own) {
      CHECK(own.is_new());
      ledger.insert(++key);
    };
    call.returned(ledger.manager().join(call.token(), body).text());
    CHECK(ledger.keys() == Keys{1});
    CHECK(ledger.manager().join(call.token(), body).has_failed());
    CHECK_THROWS_AS(insert_in_ledger(1), ServiceError);
    insert_in_ledger(2);
  });
  CHECK(ledger.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(TwoServices, "a call succeeds only if its own scope opens and commits", "[services]") {
  enum class Flaw { returns_a_failure, cannot_open, swallows_an_error };
  const Flaw flaw = GENERATE(Flaw::returns_a_failure, Flaw::cannot_open, Flaw::swallows_an_error);
  const Propagation there = GENERATE(Propagation::required, Propagation::nested, Propagation::requires_new);
  const Propagation here = GENERATE(Propagation::required, Propagation::never);
  CAPTURE(flaw, there, here);
  Options options{.propagation = there, .rules = {no_rollback_for<std::exception>()}};
  if (flaw == Flaw::cannot_open) options.timeout = -1s;
  const auto body = [&](Scope&) {
    ledger.insert(1);
    if (flaw == Flaw::swallows_an_error) ledger.insert(1);
    return std::make_error_code(std::errc::permission_denied);
  };
  const auto failure = thrown<ServiceError>([&] {
    shop.manager().run({.propagation = here}, [&](Scope&) {
      const Service::Call call = shop.begin_call(ledger);
      call.returned(ledger.manager().join(call.token(), options, body).text());
    });
  });
  if (flaw == Flaw::swallows_an_error) CHECK(failure.cause().code == "23505");
  CHECK(keys().empty());
}

TEST_CASE_METHOD(TwoServices, "a caller does not retry what a service may have committed", "[services]") {
  int attempts = 0;
  const auto conflict = [](Scope& scope, Postgres& db) {
    CHECK_THROWS(scope.on(db).exec("DO $$BEGIN RAISE serialization_failure; END$$"));
  };
  const auto commit_and_throw = [&](Scope& part) {
    conflict(part, ledger.db());
    ledger.manager().run({.propagation = Propagation::requires_new}, [&](Scope& inner) {
      ledger.insert(++attempts);
      inner.after_commit([] { throw Declined{}; });
    });
  };
  CHECK_THROWS_AS(shop.manager().run({.retry = {.attempts = 3}},
                                     [&](Scope& tx) {
                                       conflict(tx, shop.db());
                                       in_ledger(commit_and_throw);
                                     }),
                  ServiceError);
  CHECK(ledger.keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a timeout of a service's inner transaction is not its caller's",
                 "[services]") {
  const auto time_out = [&](Scope&) {
    ledger.manager().run({.propagation = Propagation::requires_new, .timeout = 50ms},
                         [&](Scope& inner) { inner.on(ledger.db()).exec("SELECT pg_sleep(600)"); });
  };
  CHECK_THROWS_AS(shop.manager().run([&](Scope&) { in_ledger(time_out); }), ServiceError);
}

TEST_CASE_METHOD(TwoServices, "a caller is not told of a rollback once a reader may have heard of the commit",
                 "[services]") {
  shop.calling.reply_timeout = 1s;
  relay.at("/commit", test::Relay::Fault::hold_replies);
  CHECK_NOTHROW(shop.manager().run([&](Scope&) { in_ledger([](Scope&) {}); }));
  CHECK_THAT(shop.log.text(), Contains("only read there"));
}

TEST_CASE_METHOD(TwoServices, "read-only travels from a scope with no transaction too", "[services]") {
  const Options options{.propagation = Propagation::not_supported, .read_only = true};
  CHECK(thrown<ServiceError>([&] { shop.manager().run(options, [&](Scope&) { insert_in_ledger(1); }); })
            .cause()
            .code == "25006");
}

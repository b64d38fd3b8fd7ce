// What a service can use inside a call.

#include "tests/serve/two_services.hpp"
#include "tests/support/mariadb.hpp"

#include <troth/asio.hpp>
#include <troth/mariadb.hpp>
#include <troth/outbox.hpp>
#include <troth/tcc.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>

#include <pqxx/pqxx>

using namespace troth;
namespace asio = boost::asio;
using asio::awaitable;

TEST_CASE_METHOD(TwoServices, "every kind of resource of a service follows its caller, also across a restart",
                 "[services]") {
  const bool commits = GENERATE(false, true);
  const bool restarts = GENERATE(false, true);
  CAPTURE(commits, restarts);
  test::MariaDatabase maria;
  std::atomic<int> confirmed = 0;
  std::atomic<int> cancelled = 0;
  ledger.add_more = [&](Manager& manager) {
    manager.add<MariaDb>("maria", maria.url());
    manager.add<Queue>("queue", ledger.folder / "queue");
    manager.add<Outbox>("outbox", manager.get<Database>("db"));
    manager.add<Tcc>("tcc", std::vector{TccAction{"pay", [](const TccCall&) { return ""; },
                                                  [&](const TccCall&) { ++confirmed; },
                                                  [&](const TccCall&) { ++cancelled; }}});
  };
  const auto use_all = [&](Scope& part) {
    Manager& manager = ledger.manager();
    part.on(ledger.db()).lend().exec("INSERT INTO keys VALUES (1)");
    part.on(manager.get<MariaDb>("maria")).defer("INSERT INTO items VALUES (1)");
    part.on(manager.get<Queue>("queue")).send("keys", "1");
    part.on(manager.get<Outbox>("outbox")).send("keys", "1");
    part.on(manager.get<Tcc>("tcc")).call("pay", "1");
  };
  shop.journal().before_decision = [&](const Decision&) {
    if (restarts) ledger.open();
    if (!commits) throw Refusal{std::make_exception_ptr(Declined{})};
  };
  try {
    shop.manager().run([&](Scope&) {
      shop.insert(1);
      in_ledger(use_all);
    });
  } catch (const RolledBack&) {
    CHECK_FALSE(commits);
  }

  REQUIRE(eventually([&] { return ledger.decisions().empty() && ledger.manager().status().clean(); }));
  const Keys expected = commits ? Keys{1} : Keys{};
  CHECK(keys() == expected);
  CHECK(maria.keys() == expected);
  CHECK(ledger.manager()
            .run([&](Scope& tx) { return tx.on(ledger.manager().get<Queue>("queue")).receive("keys"); })
            .has_value() == commits);
  CHECK(ledger.manager().get<Outbox>("outbox").backlog().waiting == expected.size());
  CHECK(confirmed == (commits ? 1 : 0));
  CHECK(cancelled == (commits ? 0 : 1));
}

TEST_CASE_METHOD(TwoServices, "inside a call, each propagation acts as inside any transaction",
                 "[services]") {
  const auto inner = [&](Propagation propagation, int key, bool fails = false) {
    ledger.manager().run({.propagation = propagation}, [&](Scope&) {
      ledger.insert(key);
      if (fails) throw Declined{};
    });
  };
  const bool commits = GENERATE(false, true);
  shop.manager().run([&](Scope& tx) {
    in_ledger([&](Scope&) {
      inner(Propagation::required, 1);
      inner(Propagation::mandatory, 2);
      inner(Propagation::supports, 3);
      inner(Propagation::nested, 4);
      CHECK_THROWS_AS(inner(Propagation::nested, 5, true), Declined);
      inner(Propagation::requires_new, 6);
      inner(Propagation::not_supported, 7);
      CHECK_THROWS_AS(inner(Propagation::never, 8), IllegalState);
    });
    if (!commits) tx.set_rollback_only();
  });
  CHECK(ledger.keys() == (commits ? Keys{1, 2, 3, 4, 6, 7} : Keys{6, 7}));
}

TEST_CASE_METHOD(TwoServices, "coroutines on one thread call and serve at once", "[services]") {
  asio::io_context loop;
  auto& service = shop.manager().get<Service>("ledger");
  ledger.open();
  const auto order = [&](int key) {
    return async_run(shop.manager(), [&, key](Scope& tx) -> awaitable<void> {
      co_await tx.on(shop.db()).async_exec("INSERT INTO keys VALUES ($1)", key);
      const Service::Call call = co_await tx.on(service).async_call();
      const CallReceipt receipt =
          co_await async_join(ledger.manager(), call.token(), [&, key](Scope&) -> awaitable<void> {
            co_await ledger.manager()
                .current()
                .on(ledger.db())
                .async_exec("INSERT INTO keys VALUES ($1)", key);
            if (key % 2 == 1) throw Declined{};
          });
      co_await call.async_returned(receipt.text());
    });
  };
  int failures = 0;
  for (int key = 0; key < 40; ++key)
    asio::co_spawn(loop, order(key), [&](const std::exception_ptr& error) { failures += error ? 1 : 0; });
  loop.run();
  CHECK(failures == 20);
  CHECK(keys().size() == 20);
}

TEST_CASE_METHOD(TwoServices, "a callback that blocks in one part delays no other", "[services]") {
  const Event entered;
  const Event released;
  ledger.open();
  shop.open();
  const std::jthread slow{[&] {
    shop.manager().run([&](Scope&) {
      in_ledger([&](Scope& part) {
        part.before_commit([&] {
          entered.set();
          eventually([&] { return released.is_set(); });
        });
      });
    });
  }};
  REQUIRE(eventually([&] { return entered.is_set(); }));
  shop.commit(ledger, 1);
  released.set();
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "a service that shuts down finishes its open parts, and takes no new one",
                 "[services]") {
  std::jthread closing;
  shop.manager().run([&](Scope&) {
    shop.insert(1);
    insert_in_ledger(1);
    closing = std::jthread{[&] { static_cast<void>(ledger.manager().shutdown(60s)); }};
    const auto is_refused = [&] {
      try {
        shop.manager().run({.propagation = Propagation::requires_new},
                           [&](Scope&) { in_ledger([](Scope&) {}); });
        return false;
      } catch (const ServiceError& error) {
        return error.cause().outage == Outage::down;
      }
    };
    CHECK(eventually(is_refused));
    in_ledger([&](Scope& part) { part.on(ledger.db()).exec("TABLE keys"); });
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(TwoServices, "every propagation case ends as it did in Spring, with b behind a service",
                 "[conformance]") {
  const test::fs::path cases = test::source("../shared/conformance/propagation.jsonl");
  if (!test::fs::exists(cases)) {
    WARN("skipped: Spring's cases across services, as there is no ../shared/conformance");
    return;
  }
  const auto renamed = [](test::Node& node, const std::string& name) {
    std::string text = test::read_file(node.config());
    test::write_file(node.folder / "renamed.toml",
                     text.replace(text.find("resources.db"), 12, "resources." + name));
    return node.folder / "renamed.toml";
  };
  shop.urls = {{"b", "http://127.0.0.1:" + std::to_string(ledger.port)}};
  Strings arguments{test::program("conformance"), cases,      "--config",
                    renamed(shop, "a"),           "--behind", renamed(ledger, "b")};
  if (GENERATE(false, true)) arguments.emplace_back("--coroutines");
  const test::Finished result = test::run(arguments);
  INFO(result.err);
  CHECK(result.out ==
        std::to_string(test::lines_after("{", test::read_file(cases)).size()) + " passed, 0 failed\n");
}

TEST_CASE("the shop of the manual commits, refuses, crashes and recovers", "[services][examples]") {
  const test::Finished result =
      test::run({"TROTH_PROGRAMS=" + test::program("").native(), test::source("examples/shop/run")});
  INFO(result.out << result.err);
  CHECK(result.status == 0);
  CHECK_THAT(result.out,
             Contains("waits for its caller \"orders\"") && Contains("orders: tea bread, balance: 50"));
}

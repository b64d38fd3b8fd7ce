// The ways to begin and end a scope, and a queue's consumer. It needs no server. Usage: scopes [FOLDER]
#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <iostream>
#include <thread>

using namespace std::chrono_literals;

namespace {

struct OutOfStock : std::exception {};
struct NoBonus : std::exception {};

void begin_and_end(troth::Manager& manager, troth::Queue& events) {
  // [run]
  const std::string id = manager.run([&](troth::Scope& tx) {
    tx.on(events).send("orders", "tea");
    return tx.id();
  });
  // [end]

  // [begin]
  troth::Scope tx = manager.begin();
  tx.on(events).send("orders", "coffee");
  tx.commit();
  // [end]
}

void use_options(troth::Manager& manager, troth::Queue& events) {
  // [timeout]
  manager.run({.name = "checkout", .timeout = 5s},
              [&](troth::Scope& tx) { tx.on(events).send("orders", "bread"); });
  // [end]

  // [retry]
  manager.run({.isolation = troth::Isolation::serializable, .retry = {.attempts = 3}},
              [&](troth::Scope& tx) { tx.on(events).send("orders", "butter"); });
  // [end]

  // [failure]
  const std::error_code error = manager.run([&](troth::Scope& tx) {
    tx.on(events).send("orders", "caviar");
    return std::make_error_code(std::errc::permission_denied);  // Nothing is sent.
  });
  // [end]
  if (!error) throw std::logic_error{"the failure was lost"};

  // [rules]
  try {
    manager.run({.rules = {troth::no_rollback_for<OutOfStock>()}}, [&](troth::Scope& tx) {
      tx.on(events).send("restock", "jam");
      throw OutOfStock{};
    });
  } catch (const OutOfStock&) {
    // The transaction has committed, so the message was sent.
  }
  // [end]
}

void nest(troth::Manager& manager, troth::Queue& events) {
  // [join]
  const auto order = [&](const std::string& item) {
    manager.run([&](troth::Scope& tx) { tx.on(events).send("orders", item); });
  };
  order("salt");  // A transaction of its own.
  manager.run([&](troth::Scope& /*tx*/) {
    order("fish");  // These two join the outer transaction, and commit together.
    order("chips");
  });
  // [end]

  // [nested]
  manager.run([&](troth::Scope& tx) {
    tx.on(events).send("orders", "milk");
    try {
      manager.run({.propagation = troth::Propagation::nested}, [&](troth::Scope& bonus) {
        bonus.on(events).send("orders", "free biscuit");
        throw NoBonus{};
      });
    } catch (const NoBonus&) {
      // The biscuit is undone, on every resource. The milk is still ordered.
    }
  });
  // [end]

  // [requires_new]
  manager.run([&](troth::Scope& tx) {
    tx.on(events).send("orders", "oysters");
    manager.run({.propagation = troth::Propagation::requires_new},
                [&](troth::Scope& audit) { audit.on(events).send("audit", "asked for oysters"); });
    tx.set_rollback_only();  // The order is undone. The audit message stays.
  });
  // [end]
}

void call_back(troth::Manager& manager, troth::Queue& events) {
  // [callbacks]
  manager.run([&](troth::Scope& tx) {
    tx.on(events).send("orders", "honey");
    tx.after_commit([] { std::cout << "honey is ordered\n"; });
    tx.after_rollback([] { std::cout << "no honey\n"; });
  });
  // [end]
}

void consume(troth::Manager& manager, troth::Queue& events) {
  // [receive]
  const auto ship_one = [&](troth::Scope& tx) {
    const std::optional<troth::Message> order = tx.on(events).receive("orders", /*patience=*/100ms);
    if (order) tx.on(events).send("shipments", order->body);
    return order.has_value();
  };
  while (manager.run(ship_one)) {
  }
  // [end]
}

}  // namespace

int main(int argc, char** argv) {
  const std::filesystem::path data = argc > 1 ? argv[1] : "scopes-data";
  troth::Manager manager{{.name = "scopes"}, troth::rocksdb_journal(data / "journal")};
  // [send]
  auto& events = manager.add<troth::Queue>("events", data / "events");
  manager.run([&](troth::Scope& tx) { tx.on(events).send("orders", "water"); });
  // [end]

  begin_and_end(manager, events);
  use_options(manager, events);
  nest(manager, events);
  call_back(manager, events);
  consume(manager, events);

  for (const char* topic : {"shipments", "restock", "audit"}) {
    manager.run([&](troth::Scope& tx) {
      std::cout << topic << ':';
      while (const auto message = tx.on(events).receive(topic)) std::cout << ' ' << message->body;
      std::cout << '\n';
    });
  }

  // [consumer]
  std::jthread consumer{[&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      try {
        manager.run({.timeout = 30s}, [&](troth::Scope& tx) {
          if (const auto refund = tx.on(events).receive("refunds", 1s))
            tx.on(events).send("mail", refund->body);
        });
      } catch (const std::exception& error) {
        std::cerr << "consumer: " << error.what() << '\n';  // The message has returned to the queue.
      }
    }
  }};
  // [end]

  // [shutdown]
  consumer.request_stop();
  const std::size_t rolled_back = manager.shutdown(/*grace=*/20s);
  // [end]
  return rolled_back == 0 ? 0 : 1;
}

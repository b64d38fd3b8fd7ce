#include "examples/checkout/http.hpp"
#include "examples/checkout/roles.hpp"

#include <troth/outbox.hpp>
#include <troth/tcc.hpp>

#include <iostream>
#include <thread>

namespace checkout {
namespace {

using namespace std::chrono_literals;

struct OutOfStock {};

bool settle(troth::Manager& manager, troth::Outbox& broker) {
  for (const troth::Deadline deadline = troth::after(30s); troth::Deadline::clock::now() < deadline;) {
    if (manager.recover().clean() && broker.drain(30s)) return true;
    std::this_thread::sleep_for(100ms);
  }
  return false;
}

}  // namespace

bool place_orders(troth::Manager& manager, unsigned short payments_port, long count) {
  // [action]
  const auto ask = [payments_port](const char* path) {
    return [=](const troth::TccCall& call) { return post(payments_port, {path, call.key, call.payload}); };
  };
  const troth::TccAction pay{
      .name = "pay", .on_try = ask("/try"), .on_confirm = ask("/confirm"), .on_cancel = ask("/cancel")};
  auto& payments = manager.add<troth::Tcc>("payments", std::vector{pay});
  // [end]
  auto& db = database_with(manager, "orders (id text PRIMARY KEY)");
  auto& broker = manager.get<troth::Outbox>("broker");

  for (long number = 1; number <= count; ++number) {
    std::string order;
    try {
      // [order]
      manager.run({.name = "checkout"}, [&](troth::Scope& tx) {
        order = tx.id();
        tx.on(db).exec("INSERT INTO orders VALUES ($1)", order);
        tx.on(payments).call("pay", order);
        tx.on(broker).send("orders", order, /*key=*/order);
        if (number % 5 == 0) throw OutOfStock{};  // Cancels the payment, and sends nothing.
      });
      // [end]
      std::cout << "placed " << order << std::endl;
    } catch (const OutOfStock&) {
      std::cout << "declined " << order << std::endl;
    } catch (const std::exception& error) {
      std::cerr << "failed: " << troth::printable(error.what()) << '\n';
      std::this_thread::sleep_for(50ms);
    }
  }
  return settle(manager, broker);
}

}  // namespace checkout

#include "examples/checkout/roles.hpp"
#include "examples/http/http.hpp"

#include <troth/outbox.hpp>
#include <troth/tcc.hpp>

#include <iostream>
#include <thread>

namespace checkout {
namespace {

/// Gives the body. Throws unless the status is 200, and comes within 5 s.
std::string post(unsigned short port, const std::string& path, const troth::TccCall& call) {
  const http::Response response = http::post("http://127.0.0.1:" + std::to_string(port),
                                             {path, {{"Idempotency-Key", call.key}}, call.payload},
                                             troth::after(std::chrono::seconds{5}));
  if (response.status != 200) throw std::runtime_error{path + " failed: " + response.body};
  return response.body;
}

}  // namespace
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
    return [=](const troth::TccCall& call) { return post(payments_port, path, call); };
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

#include "examples/checkout/roles.hpp"
#include "examples/http/http.hpp"

#include <troth/barrier.hpp>

namespace checkout {

using http::Request;

void serve_payments(troth::Manager& manager, unsigned short port) {
  // The table has no unique key, and counts its charges, so that any repeat would show.
  auto& db = database_with(manager, "payments (key text, order_id text, state text, charges int DEFAULT 0)");

  // [barrier]
  troth::Barrier barrier{db, "pay"};
  const auto take_step = [&](troth::Scope& tx, const Request& request) {
    const std::string key = request.header("Idempotency-Key");
    if (request.path == "/try") {
      if (!barrier.admit(tx, troth::TccStep::try_, key)) return;
      tx.on(db).exec("INSERT INTO payments VALUES ($1, $2, 'reserved')", key, request.body);
    } else if (request.path == "/confirm") {
      if (!barrier.admit(tx, troth::TccStep::confirm, key)) return;
      tx.on(db).exec("UPDATE payments SET state = 'charged', charges = charges + 1 WHERE key = $1", key);
    } else if (barrier.admit(tx, troth::TccStep::cancel, key)) {
      tx.on(db).exec("UPDATE payments SET state = 'released' WHERE key = $1", key);
    }
  };
  // [end]

  const auto answer = [&](const Request& request) -> http::Response {
    if (request.path != "/try" && request.path != "/confirm" && request.path != "/cancel") return {404};
    try {
      manager.run([&](troth::Scope& tx) { take_step(tx, request); });
      return {};
    } catch (const troth::StepRefused& refusal) {
      return {409, {}, refusal.what()};
    } catch (const std::exception& error) {
      return {500, {}, error.what()};
    }
  };
  http::Server{"127.0.0.1:" + std::to_string(port), answer}.announce_and_wait();
}

}  // namespace checkout

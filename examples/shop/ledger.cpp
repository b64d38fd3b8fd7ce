#include "examples/http/http.hpp"
#include "examples/shop/roles.hpp"

#include <troth/database.hpp>

namespace shop {

void run_ledger(troth::Manager& manager, const std::string& address) {
  auto& db = manager.get<troth::Database>("accounts");
  // [join]
  const http::Server server{
      address, [&](const http::Request& request) {
        const troth::CallReceipt receipt =
            manager.join(request.header("Troth-Transaction"), [&](troth::Scope& tx) {
              tx.on(db).exec("UPDATE accounts SET balance = balance - $1", std::stoi(request.body));
            });
        return http::Response{receipt.has_failed() ? 409U : 200U, {{"Troth-Receipt", receipt.text()}}};
      }};
  // [end]
  server.announce_and_wait();
}

}  // namespace shop

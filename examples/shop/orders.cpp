#include "examples/http/http.hpp"
#include "examples/shop/roles.hpp"

#include <troth/database.hpp>
#include <troth/service.hpp>

namespace shop {

using namespace std::chrono_literals;

void place_order(troth::Manager& manager, const std::string& ledger_url, const std::string& item, int price) {
  auto& db = manager.get<troth::Database>("orders");
  // [call]
  auto& ledger = manager.get<troth::Service>("ledger");
  manager.run({.timeout = 5s}, [&](troth::Scope& tx) {
    tx.on(db).exec("INSERT INTO orders VALUES ($1, $2)", item, price);

    const troth::Service::Call call = tx.on(ledger).call();
    const http::Request request{"/debit", {{"Troth-Transaction", call.token()}}, std::to_string(price)};
    const http::Response response = http::post(ledger_url, request, call.deadline() + 1s);
    call.returned(response.header("Troth-Receipt"));
  });
  // [end]
}

}  // namespace shop

#pragma once

#include <troth/database.hpp>
#include <troth/manager.hpp>

namespace checkout {

/// Places that many orders, and prints "placed ID" or "declined ID" for each.
/// Says whether nothing is left unfinished. The manager has a database "db" and an outbox "broker".
bool place_orders(troth::Manager& manager, unsigned short payments_port, long count);

/// Reserves, charges and releases payments, in the manager's database "db".
[[noreturn]] void serve_payments(troth::Manager& manager, unsigned short port);

/// Makes a shipment in "db" of each event in the broker's queue "orders", until that is empty.
void ship_orders(troth::Manager& manager, std::string broker_url);

inline troth::Database& database_with(troth::Manager& manager, const std::string& table) {
  auto& database = manager.get<troth::Database>("db");
  manager.run([&](troth::Scope& tx) { tx.on(database).exec("CREATE TABLE IF NOT EXISTS " + table); });
  return database;
}

}  // namespace checkout

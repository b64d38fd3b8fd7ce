#pragma once

#include <troth/manager.hpp>

#include <string>

namespace shop {

/// Answers POST /debit at that address for ever.
[[noreturn]] void run_ledger(troth::Manager& manager, const std::string& address);

/// Stores an order, and has the ledger at that url debit its price.
void place_order(troth::Manager& manager, const std::string& ledger_url, const std::string& item, int price);

}  // namespace shop

#pragma once

#include "tests/support/catch.hpp"
#include "tests/support/node.hpp"
#include "tests/support/relay.hpp"

/// A shop that calls a ledger, whose manager it reaches through a relay.
struct TwoServices {
  TwoServices() { shop.calls(ledger, relay.port()); }

  void in_ledger(const std::function<void(troth::Scope&)>& body) { shop.call(ledger, body); }
  void insert_in_ledger(int key) {
    in_ledger([&](troth::Scope&) { ledger.insert(key); });
  }
  /// The keys, which must be the same in both, with nothing left open or prepared.
  Keys keys() {
    REQUIRE(eventually([&] { return shop.prepared() + ledger.prepared() == 0 && ledger.working() == 0; }));
    REQUIRE(shop.keys() == ledger.keys());
    return shop.keys();
  }

  test::Node ledger{"ledger", 1};
  test::Relay relay{ledger.port};
  test::Node shop{"shop"};
};

#pragma once

#include <troth/task.hpp>

#include <string>

namespace bench {

struct Load {
  std::string config;
  int clients = 1;
  troth::Duration length{};
  bool deferred = false;
  bool batch = false;
  bool hot = false;
  int fail_one_in = 0;  ///< None, if it is 0.
  int count = 1000;
  std::string broker;
};

// Each gives one line of JSON. The databases are resources "a" and "b", with a table `accounts`.

/// Scopes that touch no resource, beside a plain call that takes a mutex.
[[nodiscard]] std::string empty(const Load& load);
/// Moves 1 from a random account on "a" to the same account on "b", or with `hot` to account 1.
[[nodiscard]] std::string transfer(const Load& load);
/// Updates one account on "a".
[[nodiscard]] std::string single(const Load& load);
/// The same with a plain pqxx::work, and no Troth.
[[nodiscard]] std::string plain(const Load& load);
/// Reads one account on each.
[[nodiscard]] std::string read_only(const Load& load);
/// Updates one account on "a", and sends a message to the queue "events".
[[nodiscard]] std::string with_queue(const Load& load);

// backlog.cpp

/// Leaves `count` transfers decided and prepared, and times their recovery.
[[nodiscard]] std::string recovery(const Load& load);
/// Times receives from "events" with `count` messages waiting, and again with that many consumed.
[[nodiscard]] std::string receive(const Load& load);

/// Times one transaction on "a" that defers `count` inserts, in two runs of one statement each.
[[nodiscard]] std::string defer(const Load& load);

// relay.cpp

/// The clients send `count` messages to an outbox on "a", one in each transaction. Then the relay drains them
/// to the broker's queue "bench", from which a consumer takes them.
[[nodiscard]] std::string relay(const Load& load);

}  // namespace bench

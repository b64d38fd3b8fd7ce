#pragma once

// What the driver asks for. tests/gauntlet/traffic/plan.py writes it.

#include <troth/options.hpp>

#include <string>
#include <vector>

namespace gauntlet {

enum class Verb {
  exec,
  defer,
  lend,
  send,
  receive,
  call,
  pause,
  fail,
  nest,          ///< Runs the steps in a nested scope, and goes on if one of them is `fail`.
  transact,      ///< Runs the steps as a transaction of their own, and reports its outcome.
  after_commit,  ///< Runs the steps, each a `transact`, in a callback.
};

struct Step {
  Verb verb = Verb::fail;
  std::string resource{};
  /// A statement, a topic or an action.
  std::string text{};
  /// A statement's parameters, a message's body and key, or a call's payload.
  std::vector<std::string> values{};
  /// The rows that a deferred statement must change, the most messages to receive, or a pause in ms.
  int count = 0;
  /// For `receive`, these are queries. Each gets the message's body, and its one value is reported.
  std::vector<Step> steps{};
  /// For `transact`. The name is what the history knows the transaction by.
  troth::Options options{};
  bool is_coroutine = false;
};

/// Throws if the line is not a step in JSON.
[[nodiscard]] Step parse_step(const std::string& line);

}  // namespace gauntlet

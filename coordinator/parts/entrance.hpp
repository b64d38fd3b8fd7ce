#pragma once

#include "coordinator/scopes/context.hpp"

#include <troth/call_receipt.hpp>

namespace troth::detail {

/// How callers reach a manager that serves. The wire implements it, so that the core needs none of that.
class Entrance {
 public:
  Entrance() = default;
  Entrance(const Entrance&) = delete;
  Entrance& operator=(const Entrance&) = delete;
  virtual ~Entrance() = default;

  /// Does not throw: a visit that was refused says so.
  virtual Task<std::unique_ptr<Visit>> enter(std::shared_ptr<const ScopeContext> scopes,
                                             std::string token) = 0;
  /// Journal::identity, or empty until the journal has answered.
  [[nodiscard]] virtual std::string journal() const = 0;
  /// Rolls back the parts that have not voted, and leaves the others in the journal.
  virtual void close() = 0;
};

}  // namespace troth::detail

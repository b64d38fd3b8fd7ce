#pragma once

// For the service behind a TCC action. Link troth::tcc. See docs/tcc.md.

#include <troth/database.hpp>
#include <troth/scope.hpp>

#include <memory>
#include <string>

namespace troth {

namespace tables {
class Marks;
}

enum class TccStep { try_, confirm, cancel };

/// A try or confirm came after the cancel, a cancel after the confirm, or a confirm with no try.
class StepRefused : public Error {
 public:
  using Error::Error;
};

struct BarrierOptions {
  /// How long a row stays after its confirm or cancel. It must exceed the longest time for which a try can be
  /// delayed, or the caller can be down.
  Duration keep = std::chrono::days{7};
  /// The action has no confirm. Its rows are then kept for that long after the try, too.
  bool is_saga_step = false;
};

/// Makes a service's try, confirm and cancel safe in any order and any number, by a row in the transaction
/// that does the work. It creates its table on first use. Thread-safe. Destroy it before the manager.
class Barrier {
 public:
  /// Barriers of different names do not see each other's keys. Throws ConfigError.
  Barrier(Database& database, const std::string& name, const BarrierOptions& options = {});
  ~Barrier();

  /// Whether to do the step's work, in this same scope. If not, answer with success, and commit all the same:
  /// a cancel with no try leaves the row that refuses that try. The key is TccCall::key. Throws StepRefused.
  [[nodiscard]] bool admit(Scope& scope, TccStep step, std::string key) {
    return block_on(async_admit(scope, step, std::move(key)));
  }
  Task<bool> async_admit(Scope& scope, TccStep step, std::string key);

  /// Removes the old rows now, and says how many. `admit` does that by itself, a few at a time.
  std::size_t prune();

 private:
  std::unique_ptr<tables::Marks> marks_;
  bool is_saga_step_;
};

}  // namespace troth

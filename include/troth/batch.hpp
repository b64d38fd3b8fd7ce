#pragma once

// What an adapter needs to take part in batches. An application only sets Options::batch.
//
// A batch is one transaction that runs the calls of several others, its members, one member after another.

#include <troth/task.hpp>

#include <cstddef>
#include <exception>
#include <vector>

namespace troth {

class Branch;

/// A call of a session that needs no answer, kept until it is known which transaction will make it.
class PostponedCall {
 public:
  virtual ~PostponedCall() = default;

  /// About how much it holds, for ManagerOptions::max_batch_bytes.
  [[nodiscard]] virtual std::size_t bytes() const = 0;
  /// Makes the call on a branch of the member itself, or of a batch. A batch that has rolled back is tried
  /// again, so this may come several times, from any thread.
  virtual Task<> apply(Branch& branch) const = 0;
};

/// What one member asks of one resource.
struct BatchShare {
  std::vector<const PostponedCall*> calls{};  ///< May be empty.
  /// If not, the member is expected to fail. Its calls are tried in their place, and then undone.
  bool is_kept = true;
};

/// How a share fared, after the kept ones before it.
struct BatchFinding {
  /// Where resources differ, the later kind counts.
  enum class Kind {
    passed,
    untried,       ///< An earlier share has stopped the branch.
    failed,        ///< As it would have in a transaction of its own.
    must_leave,    ///< It waits for a lock, say. It will commit alone.
    cannot_share,  ///< The members need a commit each. They get those in their order.
    /// It has had an effect that no rollback undoes, and must not run again. Its caller gets the error as is.
    left_traces,
  };

  Kind kind = Kind::passed;
  std::exception_ptr error{};  ///< For `failed` and `left_traces`.
};

}  // namespace troth

#pragma once

#include <exception>
#include <optional>

namespace troth::xa {

/// A call that changes a branch durably.
enum class Step { prepare, commit_one_phase, commit, rollback, forget };

/// Such as "xa_commit".
[[nodiscard]] const char* name_of(Step step);

/// What a step has proved about its branch.
enum class Fate {
  unknown,    ///< Nothing. The step may have taken effect, or may still.
  untouched,  ///< The entry was not called, and never will be.
  prepared,
  only_read,  ///< It has ended, and changed nothing.
  committed,
  rolled_back,
  mixed,   ///< The resource manager ended it by itself, in part or in a way that it does not know.
  absent,  ///< The resource manager does not know it, or has now forgotten it.
  lost,    ///< It has rolled back, unless xa_recover still lists it.
};

[[nodiscard]] constexpr bool has_ended(Fate fate) {
  return fate != Fate::unknown && fate != Fate::untouched && fate != Fate::prepared && fate != Fate::lost;
}

/// The one place where a return code becomes a verdict.
[[nodiscard]] Fate fate_of(Step step, int code);

struct [[nodiscard]] Answer {
  Fate fate = Fate::unknown;
  std::exception_ptr error{};  ///< Null only for XA_OK.
  std::optional<int> code{};   ///< Empty if the entry has not returned.
};

}  // namespace troth::xa

#pragma once

#include <troth/task.hpp>

#include <functional>
#include <memory>

namespace troth::xa {

/// Threads that last, for calls that block. They start on demand. Thread-safe.
class Workers {
 public:
  /// Each thread calls `farewell` as it ends. Like a job, that must own all that it uses, and must not throw.
  Workers(std::size_t most, std::function<void()> farewell);
  Workers(const Workers&) = delete;
  Workers& operator=(const Workers&) = delete;
  /// A thread that has not ended is left behind.
  ~Workers();

  /// A thread whose job runs past its deadline may never come back, so another takes its place.
  void post(std::function<void()> job, Deadline deadline);

  /// The threads end after the jobs so far.
  void dismiss();
  void await_end(Deadline deadline);

 private:
  struct State;
  static void serve(State& state);

  std::shared_ptr<State> state_;
};

}  // namespace troth::xa

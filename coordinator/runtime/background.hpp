#pragma once

#include <troth/task.hpp>

#include <memory>
#include <mutex>

namespace troth::detail {

/// A manager's own thread, on which recovery and timers run. Thread-safe.
class Background {
 public:
  Background();
  ~Background();

  /// The task must not throw. After `stop`, it is dropped.
  void spawn(Task<> task);

  /// Abandons the tasks, and ends the thread.
  void stop();

 private:
  struct Loop;

  std::mutex mutex_;
  std::unique_ptr<Loop> loop_;
};

}  // namespace troth::detail

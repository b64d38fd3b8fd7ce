#include "base/tasks/binding.hpp"

namespace troth::detail {

std::shared_ptr<Frame>& innermost_of_thread() {
  // A manager in a global is used, and destroyed, after the thread-local objects of the main thread. So the
  // pointer is only emptied.
  union Slot {
    Slot() : frame() {}
    Slot(const Slot&) = delete;
    Slot& operator=(const Slot&) = delete;
    ~Slot() { frame.reset(); }
    std::shared_ptr<Frame> frame;
  };
  thread_local Slot slot;
  return slot.frame;
}

Binding::Binding(std::shared_ptr<Frame> frame) noexcept
    : displaced_(std::exchange(innermost_of_thread(), std::move(frame))) {}

Binding::~Binding() { innermost_of_thread() = std::move(displaced_); }

}  // namespace troth::detail

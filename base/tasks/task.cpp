#include <troth/scope.hpp>
#include <troth/task.hpp>

#include <thread>

namespace troth {
namespace {

constinit thread_local int offloaded_calls = 0;

void call_offloaded(const std::function<void()>& work) {
  const std::unique_ptr<int, void (*)(int*)> counted{&++offloaded_calls, [](int* calls) { --*calls; }};
  work();
}

}  // namespace

Deadline after(Duration duration) {
  const Deadline now = Deadline::clock::now();
  if (duration >= std::chrono::duration_cast<Duration>(no_deadline - now)) return no_deadline;
  return duration > Duration::zero() ? now + duration : now;
}

Task<> sleep_for(Duration duration) { co_await wait({.deadline = after(duration)}); }

Task<> all(std::vector<Task<>> tasks) {
  if (tasks.size() == 1) {
    co_await std::move(tasks.front());
    co_return;
  }
  std::vector<detail::Fiber> children(tasks.size());
  for (std::size_t i = 0; i < tasks.size(); ++i) detail::TaskAccess::start(tasks[i], children[i]);
  detail::Fiber* fiber = co_await detail::ThisFiber{};
  fiber->children = children.data();
  fiber->child_count = children.size();
  co_await std::suspend_always{};  // The driver comes back when the children have finished.
  for (Task<>& task : tasks) detail::TaskAccess::result(task);
}

Task<bool> may_block() {
  const detail::Fiber* fiber = co_await detail::ThisFiber{};
  co_return fiber->may_block;
}

bool detail::is_offloaded() noexcept { return offloaded_calls > 0; }

Task<> detail::run_blocking(const std::function<void()>& work) {
  const bool here = co_await may_block();
  if (here) {
    const Binding no_scope{nullptr};  // As on a thread of its own. A handler must not join its caller.
    call_offloaded(work);
    co_return;
  }
  // A thread for each call, because calls stuck on one dead server would starve a fixed pool.
  const Event done;
  std::exception_ptr error;
  const std::jthread thread{[&] {
    try {
      call_offloaded(work);
    } catch (...) {
      error = std::current_exception();
    }
    done.set();
  }};
  co_await wait({.event = &done});
  if (error) std::rethrow_exception(error);
}

}  // namespace troth

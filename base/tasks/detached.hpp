#pragma once

#include <troth/task.hpp>

#include <functional>
#include <memory>
#include <optional>

namespace troth::detail {

/// Starts a thread that nobody joins. The process's exit waits a moment for it.
void run_detached(std::function<void()> call);

/// Runs a blocking call that cannot be interrupted, on a thread that nobody has to wait for. Gives nothing
/// if the wait ends first. The call must own all that it uses, and must not throw.
template <class Call>
Task<std::optional<std::invoke_result_t<Call&>>> detached(Call call, Deadline deadline,
                                                          const Event* interrupt) {
  struct Shared {
    Event done;
    std::optional<std::invoke_result_t<Call&>> result;
  };
  const auto shared = std::make_shared<Shared>();
  run_detached([shared, work = std::move(call)]() mutable {
    shared->result.emplace(work());
    shared->done.set();
  });
  const Woken woken = co_await wait({.event = &shared->done, .interrupt = interrupt, .deadline = deadline});
  if (woken != Woken::ready) co_return std::nullopt;
  co_return std::move(shared->result);
}

}  // namespace troth::detail

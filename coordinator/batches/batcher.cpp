#include "coordinator/batches/batcher.hpp"

#include "base/is_a.hpp"
#include "coordinator/batches/batch_runner.hpp"

#include <algorithm>

namespace troth::detail {
namespace {

constexpr std::size_t most_idle_lines = 1024;
constexpr Duration longest_gathering{2};
constexpr Duration rest_of_a_line{1000};

}  // namespace

Task<Completion> Batcher::commit(std::shared_ptr<Transaction> transaction) {
  std::unique_ptr<Precedence> precedence;
  Task<Completion> committing = transaction->commit(take_part(transaction, precedence));
  co_return co_await std::move(committing);
}

Task<std::optional<Completion>> Batcher::take_part(std::shared_ptr<Transaction> transaction,
                                                   std::unique_ptr<Precedence>& precedence) {
  std::vector<Resource*> resources = transaction->resources_for_a_batch();
  if (resources.empty() || transaction->abort_reason()) co_return std::nullopt;
  Kind kind{resources, transaction->isolation()};
  std::ranges::sort(kind.first);

  const auto member = std::make_shared<Member>(Member{transaction, std::move(resources)});
  for (Postponements::Call& each : transaction->turns().postponements().calls())
    member->calls.push_back({&each.enlisted->resource, std::move(each.call)});
  member->bytes = transaction->turns().postponements().bytes();
  {
    const Deadline now = Deadline::clock::now();
    const std::lock_guard lock{mutex_};
    const std::shared_ptr<Line>& line = line_for(std::move(kind), now);
    if (now < line->rests_until) co_return std::nullopt;
    if (line->is_free(now)) {
      precedence = take_precedence(*line, 1);
      co_return std::nullopt;
    }
    try {
      if (!line->has_dispatcher) thread_.spawn(dispatch(line));
    } catch (const std::system_error&) {
      co_return std::nullopt;  // There is no thread to be had.
    }
    line->has_dispatcher = true;
    line->waiting.push_back(member);
    if (!line->turn_ended.is_set()) ++line->expected;
    if (line->waiting.size() >= line->expected) line->gathered.set();
  }

  // No batch commits a member that has been aborted, so such a one need not wait for its verdict.
  co_await wait({.event = &member->settled, .interrupt = &transaction->aborted()});
  std::optional<Completion> completion;
  if (member->settled.is_set()) {
    precedence = std::move(member->precedence);
    completion = std::move(member->completion);
  }
  if (!completion && is_a<TimedOut>(transaction->abort_reason()))
    co_await transaction->learn_outage_from_batch();
  co_return completion;
}

const std::shared_ptr<Batcher::Line>& Batcher::line_for(Kind kind, Deadline now) {
  if (const auto known = lines_.find(kind); known != lines_.end()) return known->second;
  if (lines_.size() >= most_idle_lines)
    std::erase_if(lines_, [&](const auto& entry) { return entry.second->is_free(now); });
  return lines_.emplace(std::move(kind), std::make_shared<Line>()).first->second;
}

std::unique_ptr<Precedence> Batcher::take_precedence(Line& line, std::size_t size) const {
  line.turn_began = Deadline::clock::now();
  line.expected = size + line.waiting.size();
  line.turn_ended = Event{};
  line.overdue_at = after(context_.options.batch_patience);
  return std::make_unique<Precedence>(line.turn_ended);
}

/// Callers that have just committed tend to come back at once. Without this pause they would always just miss
/// a batch, and the line would commit twice as often. Gives no_deadline if there is nobody to wait for.
Deadline Batcher::begin_gathering(Line& line) const {
  line.expected = std::min(line.expected, context_.options.max_batch_members);
  if (!line.turn_ended.is_set() || line.expected <= std::max<std::size_t>(line.waiting.size(), 1))
    return no_deadline;
  line.gathered = Event{};
  const Deadline now = Deadline::clock::now();
  return now + std::min<Deadline::duration>((now - line.turn_began) / 2, longest_gathering);
}

Members Batcher::take_members(Line& line) const {
  Members members;
  const ManagerOptions& limits = context_.options;
  for (std::size_t bytes = 0; !line.waiting.empty() && members.size() < limits.max_batch_members;) {
    bytes += line.waiting.front()->bytes;
    if (bytes > limits.max_batch_bytes && !members.empty()) break;
    members.push_back(std::move(line.waiting.front()));
    line.waiting.pop_front();
  }
  return members;
}

Task<> Batcher::dispatch(std::shared_ptr<Line> line) {
  // While a line has a dispatcher, nobody else takes its precedence.
  for (;;) {
    co_await wait({.event = &line->turn_ended, .deadline = line->overdue_at});
    std::unique_lock lock{mutex_};
    if (const Deadline deadline = begin_gathering(*line); deadline != no_deadline) {
      lock.unlock();
      co_await wait({.event = &line->gathered, .deadline = deadline});
      lock.lock();
    }
    Members members = take_members(*line);
    line->has_dispatcher = !members.empty();
    if (members.empty()) co_return;
    std::unique_ptr<Precedence> precedence = take_precedence(*line, members.size());
    lock.unlock();

    if (members.size() == 1) {
      members.front()->precedence = std::move(precedence);
      members.front()->settled.set();
    } else {
      ++running_;
      thread_.spawn(run(line, std::move(members), std::move(precedence)));
    }
  }
}

Task<> Batcher::run(std::shared_ptr<Line> line, Members members, std::unique_ptr<Precedence> precedence) {
  const auto give_it_a_rest = [&] {
    const std::lock_guard lock{mutex_};
    line->rests_until = after(rest_of_a_line);
  };
  BatchRunner runner{context_, std::move(members), std::move(precedence), give_it_a_rest};
  co_await runner.run();
  --running_;
}

}  // namespace troth::detail

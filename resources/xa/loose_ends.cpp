#include "resources/xa/loose_ends.hpp"

#include <algorithm>

namespace troth::xa {
namespace {

/// So that one branch whose calls hang does not take every thread.
constexpr std::size_t most_calls_of_a_branch = 3;

bool is_a_chore(Debt debt) {
  return debt == Debt::rollback || debt == Debt::after_doubt || debt == Debt::forget;
}

bool has(const std::vector<Step>& steps, Step step) { return std::ranges::count(steps, step) > 0; }

/// The debt that is left once a step has answered.
Debt debt_after(Debt before, Step step, Fate fate, int code) {
  if (fate == Fate::unknown) return before;
  if (step == Step::forget) return Debt::none;
  if (step == Step::commit) {
    // The resource manager lists a heuristic ending itself, and forgets any other.
    if (fate == Fate::lost || is_rollback(code)) return Debt::report_a_loss;
    return fate == Fate::absent ? before : Debt::none;
  }
  if (fate == Fate::prepared || fate == Fate::lost || before == Debt::report_a_loss) return before;
  const bool may_commit = step == Step::commit_one_phase || before == Debt::after_doubt;
  if (code == XA_HEURRB || (code == XA_HEURCOM && may_commit)) return Debt::forget;
  return Debt::none;
}

std::string obstacle_of(Debt debt, const std::string& why) {
  const std::string cause = why.empty() ? "" : ": " + std::string{detail::split_hint(why).cause};
  if (debt == Debt::rollback) return "its rollback is not confirmed, and is tried again" + cause;
  if (debt != Debt::after_doubt) return "";
  return "its one-phase commit may have succeeded, so look at the data. What is left of it is rolled back" +
         cause;
}

}  // namespace

LooseEnds::Entries::iterator LooseEnds::entry_of(const Xid& xid) {
  const auto [entry, is_new] = entries_.try_emplace(to_string(xid));
  if (is_new) entry->second.xid = xid;
  return entry;
}

void LooseEnds::drop_if_idle(Entries::iterator entry) {
  if (entry->second.debt == Debt::none && entry->second.running.empty()) entries_.erase(entry);
}

Answer LooseEnds::held_up_by(Step step, Fate fate) const {
  return {fate,
          std::make_exception_ptr(ResourceError{
              std::string{"an earlier "} + name_of(step) + " on resource " + quote(switch_->resource()) +
              " has not returned\nhint: end its session on the resource manager"})};
}

Answer LooseEnds::take(Step step, const Xid& xid) {
  std::unique_lock lock{mutex_};
  const auto entry = entry_of(xid);
  std::vector<Step>& running = entry->second.running;
  // Berkeley DB would undo a commit that is under way.
  if (has(running, Step::commit_one_phase) || running.size() >= most_calls_of_a_branch)
    return held_up_by(running.front(), Fate::untouched);
  const bool races_a_prepare = has(running, Step::prepare);
  running.push_back(step);
  lock.unlock();

  const bool is_held = switch_->is_held(xid);
  const int code = switch_->call(step, xid);
  Answer answer{fate_of(step, code), nullptr, code};
  if (code != XA_OK) answer.error = std::make_exception_ptr(switch_->error(name_of(step), code));
  // The prepare may yet bring the branch to light.
  if (races_a_prepare && answer.fate == Fate::absent) answer = held_up_by(Step::prepare, Fate::unknown);
  // Berkeley DB answers XA_OK, and keeps the locks until that thread lets go.
  if (is_held && !is_heuristic(code)) {
    answer = {
        Fate::unknown,
        std::make_exception_ptr(ResourceError{
            "xa_end failed, and its thread still holds the branch. Close the cursors that it left open, and "
            "use the resource on that thread again"})};
  }

  lock.lock();
  note(entry->second, step, answer);
  running.erase(std::ranges::find(running, step));
  drop_if_idle(entry);
  return answer;
}

void LooseEnds::note(Entry& entry, Step step, const Answer& answer) {
  if (answer.error) entry.why = describe(answer.error);
  if (!answer.code) return;
  const Debt before = std::exchange(entry.debt, debt_after(entry.debt, step, answer.fate, *answer.code));
  if (is_a_chore(entry.debt)) changed_.notify_all();

  const bool was_to_commit =
      step == Step::commit || step == Step::commit_one_phase || before == Debt::after_doubt;
  if (answer.fate == Fate::mixed || (answer.fate == Fate::committed && !was_to_commit) ||
      (answer.fate == Fate::rolled_back && step == Step::commit)) {
    log_.error("branch " + to_string(entry.xid) + ": " + entry.why);
  } else if (before == Debt::after_doubt &&
             (answer.fate == Fate::committed || answer.fate == Fate::rolled_back)) {
    log_.info("branch " + to_string(entry.xid) + " was in doubt, and has " +
              (answer.fate == Fate::committed ? "committed" : "rolled back"));
  }
}

void LooseEnds::owe(const Xid& xid, Debt debt, const std::exception_ptr& error) {
  const std::lock_guard lock{mutex_};
  Entry& entry = entry_of(xid)->second;
  if (entry.debt == Debt::none) entry.debt = debt;
  if (error) entry.why = describe(error);
  changed_.notify_all();
}

void LooseEnds::explain(const Xid& xid, const std::exception_ptr& error) {
  const std::lock_guard lock{mutex_};
  if (const auto entry = entries_.find(to_string(xid)); entry != entries_.end())
    entry->second.why = describe(error);
}

void LooseEnds::clear(const Xid& xid) {
  const std::lock_guard lock{mutex_};
  const auto entry = entry_of(xid);
  entry->second.debt = Debt::none;
  drop_if_idle(entry);
}

Debt LooseEnds::debt_of(const Xid& xid) const {
  const std::lock_guard lock{mutex_};
  const auto entry = entries_.find(to_string(xid));
  return entry == entries_.end() ? Debt::none : entry->second.debt;
}

std::shared_ptr<Semaphore> LooseEnds::turn_of(const Xid& xid) const {
  const std::lock_guard lock{mutex_};
  const auto entry = entries_.find(to_string(xid));
  return entry == entries_.end() ? std::make_shared<Semaphore>(1) : entry->second.turn;
}

void LooseEnds::amend(std::vector<PreparedBranch>& listed) const {
  const std::lock_guard lock{mutex_};
  for (const auto& [id, entry] : entries_) {
    if (entry.debt == Debt::none) continue;
    const auto known = std::ranges::find(listed, id, &PreparedBranch::id);
    if (entry.debt == Debt::forget) {
      if (known != listed.end()) listed.erase(known);
    } else if (known == listed.end()) {
      listed.push_back({.id = id, .obstacle = obstacle_of(entry.debt, entry.why)});
    } else if (known->obstacle.empty()) {
      known->obstacle = obstacle_of(entry.debt, entry.why);
    }
  }
}

std::vector<Xid> LooseEnds::chores() const {
  const std::lock_guard lock{mutex_};
  std::vector<Xid> xids;
  for (const auto& [id, entry] : entries_) {
    if (is_a_chore(entry.debt)) xids.push_back(entry.xid);
  }
  return xids;
}

bool LooseEnds::await_chores(Duration pause) {
  std::unique_lock lock{mutex_};
  changed_.wait(lock, [&] {
    return is_closed_ ||
           std::ranges::any_of(entries_, [](const auto& each) { return is_a_chore(each.second.debt); });
  });
  return !changed_.wait_for(lock, pause, [&] { return is_closed_; });
}

void LooseEnds::close() {
  const std::lock_guard lock{mutex_};
  is_closed_ = true;
  changed_.notify_all();
}

}  // namespace troth::xa

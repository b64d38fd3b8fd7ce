#include "resources/xa/resource_manager.hpp"

#include <algorithm>

namespace troth::xa {
namespace {

constexpr Duration first_backoff{20};
constexpr Duration longest_backoff{1000};
constexpr Duration closing_time{2000};

}  // namespace

ResourceManager::ResourceManager(const ResourceContext& context, const xa_switch_t& entries,
                                 const XaOptions& options)
    : log_(context.log),
      reply_timeout_(options.reply_timeout),
      switch_(std::make_shared<Switch>(context.name, entries, options)),
      loose_ends_(std::make_shared<LooseEnds>(switch_, log_)),
      voters_(options.threads, [own = switch_] { own->close_this_thread(); }),
      finishers_(options.threads, [own = switch_] { own->close_this_thread(); }),
      scanner_(1, [own = switch_] { own->close_this_thread(); }) {
  if (options.threads == 0 || options.reply_timeout <= Duration::zero())
    throw ConfigError{"resource " + quote(context.name) + ": threads and reply_timeout must be positive"};
  chores_ = std::async(std::launch::async, [this] { do_chores(); });
}

ResourceManager::~ResourceManager() {
  loose_ends_->close();
  chores_.wait_for(closing_time);
  closed_.set();
  chores_.wait();
  for (const Xid& xid : loose_ends_->chores()) {
    log_.warn("branch " + to_string(xid) + " may be left on resource " + quote(switch_->resource()) +
              "\nhint: if it is still there, end it with the vendor's tools");
  }

  switch_->retire();
  const Deadline deadline = after(closing_time);
  for (Workers* workers : {&voters_, &finishers_, &scanner_}) workers->dismiss();
  for (Workers* workers : {&voters_, &finishers_, &scanner_}) workers->await_end(deadline);
  switch_->close_this_thread();
}

/// Throws Refusal if the job was not run and never will be, or another error if it has not ended in time.
Task<> ResourceManager::on_a_worker(Workers& workers, Deadline deadline, std::function<void()> job) {
  switch_->refuse_if_inherited();
  struct Shared {
    Event done;
    std::atomic<bool> is_taken = false;  // By the worker, to run it, or by the caller, to drop it.
    std::exception_ptr error;
  };
  const auto shared = std::make_shared<Shared>();
  auto wrapped = [shared, entries = switch_, job = std::move(job)] {
    try {
      if (!shared->is_taken) entries->open_this_thread();
      if (!shared->is_taken.exchange(true)) job();
    } catch (...) {
      shared->error = std::current_exception();
    }
    entries->close_this_thread_if_it_failed();
    shared->done.set();
  };
  workers.post(std::move(wrapped), deadline);
  const Woken woken = co_await wait({.event = &shared->done, .interrupt = &closed_, .deadline = deadline});
  const std::exception_ptr error =
      woken == Woken::ready ? shared->error
                            : std::make_exception_ptr(ResourceError{"resource " + quote(switch_->resource()) +
                                                                    " did not answer within reply_timeout"});
  if (!shared->is_taken.exchange(true)) throw Refusal{error};
  if (error) std::rethrow_exception(error);
}

Task<> ResourceManager::hold_open() {
  if (is_held_open_) co_return;
  Task<> opening = on_a_worker(voters_, after(reply_timeout_), [] {});
  try {
    co_await std::move(opening);
  } catch (const Refusal& refusal) {
    std::rethrow_exception(refusal.reason());
  }
  is_held_open_ = true;
}

Task<Answer> ResourceManager::ask(Step step, Xid xid, Deadline deadline) {
  const auto answer = std::make_shared<Answer>();
  const bool is_a_vote = step == Step::prepare || step == Step::commit_one_phase;
  Task<> job = on_a_worker(is_a_vote ? voters_ : finishers_, deadline,
                           [answer, step, xid, ends = loose_ends_] { *answer = ends->take(step, xid); });
  try {
    co_await std::move(job);
    co_return *answer;
  } catch (const Refusal& refusal) {
    co_return Answer{Fate::untouched, refusal.reason()};
  } catch (...) {
    co_return Answer{Fate::unknown, std::current_exception()};
  }
}

/// After XAER_RMFAIL, the next try is on a new session.
Task<Answer> ResourceManager::insist(Step step, Xid xid) {
  constexpr Duration longest_pause{200};
  const Deadline deadline = after(reply_timeout_);
  for (Duration pause = first_backoff;; pause *= 2) {
    Answer answer = co_await ask(step, xid, deadline);
    const int code = answer.code.value_or(XA_OK);
    const bool may_help = code == XA_RETRY || code == XAER_RMFAIL;
    if (!may_help || pause > longest_pause || after(pause) >= deadline) co_return answer;
    co_await sleep_for(pause);
  }
}

Task<Answer> ResourceManager::vote(Step step, Xid xid) {
  Answer answer = co_await ask(step, xid, after(reply_timeout_));
  // The thread may have closed its session, and been the only one that lasts.
  if (answer.fate == Fate::unknown) is_held_open_ = false;
  if (answer.code && is_heuristic(*answer.code)) co_await forget_if_due(xid);
  co_return answer;
}

Task<Answer> ResourceManager::give_up(Xid xid) {
  Answer answer = co_await insist(Step::rollback, xid);
  if (!has_ended(answer.fate)) loose_ends_->owe(xid, Debt::rollback, answer.error);
  if (answer.code == XA_HEURRB) co_await forget_if_due(xid);
  co_return answer;
}

Task<> ResourceManager::give_up_in_doubt(Xid xid, std::exception_ptr error) {
  loose_ends_->owe(xid, Debt::after_doubt, error);
  return do_chore(std::move(xid));
}

/// A failure changes no verdict. The debt stays, and the chores pay it.
Task<> ResourceManager::forget_if_due(Xid xid) {
  const std::shared_ptr<Semaphore> turn = loose_ends_->turn_of(xid);
  const Semaphore::Permit permit = co_await turn->acquire();
  if (loose_ends_->debt_of(xid) != Debt::forget) co_return;
  const Answer answer = co_await ask(Step::forget, xid, after(reply_timeout_));
  if (answer.fate != Fate::absent && log_.verbose())
    log_.debug("branch " + to_string(xid) + " will be forgotten later: " + describe(answer.error));
}

Task<> ResourceManager::forget(Xid xid) {
  const Answer answer = co_await insist(Step::forget, std::move(xid));
  if (answer.fate != Fate::absent) std::rethrow_exception(answer.error);
}

/// Rolls back a branch that was given up, if nobody else has meanwhile.
Task<Ending> ResourceManager::work_off(Xid xid) {
  const std::shared_ptr<Semaphore> turn = loose_ends_->turn_of(xid);
  const Semaphore::Permit permit = co_await turn->acquire();
  const Debt debt = loose_ends_->debt_of(xid);
  if (debt != Debt::rollback && debt != Debt::after_doubt) co_return Ending::unknown;
  const Answer answer = co_await ask(Step::rollback, xid, after(reply_timeout_));
  if (!has_ended(answer.fate)) {
    loose_ends_->explain(xid, answer.error);
    std::rethrow_exception(answer.error);
  }
  if (answer.fate == Fate::rolled_back) co_return Ending::rolled_back;
  // A commit that was in doubt was free to end either way.
  const bool is_no_news =
      answer.fate == Fate::absent || (answer.fate == Fate::committed && debt == Debt::after_doubt);
  co_return is_no_news ? Ending::unknown : Ending::committed;
}

Task<> ResourceManager::do_chore(Xid xid) {
  try {
    co_await work_off(xid);
    co_await forget_if_due(xid);
  } catch (...) {
    // The debt stays, and `troth status` shows it.
  }
}

void ResourceManager::do_chores() {
  bool is_open = true;
  for (Duration pause = first_backoff; is_open;) {
    is_open = loose_ends_->await_chores(pause);
    for (const Xid& xid : loose_ends_->chores()) {
      if (closed_.is_set()) return;
      block_on(do_chore(xid));
    }
    pause = loose_ends_->chores().empty() ? first_backoff : std::min(pause * 2, longest_backoff);
  }
}

Task<std::vector<PreparedBranch>> ResourceManager::recover() {
  const auto branches = std::make_shared<std::vector<PreparedBranch>>();
  Task<> job =
      on_a_worker(scanner_, after(reply_timeout_), [branches, own = switch_] { *branches = own->recover(); });
  co_await std::move(job);
  co_return std::move(*branches);
}

Task<std::vector<PreparedBranch>> ResourceManager::scan() {
  std::vector<PreparedBranch> branches = co_await recover();
  loose_ends_->amend(branches);
  co_return branches;
}

Task<Ending> ResourceManager::finish(Xid xid, Ending intent) {
  const Debt debt = loose_ends_->debt_of(xid);
  const bool was_given_up = debt == Debt::rollback || debt == Debt::after_doubt || debt == Debt::forget;
  Task<Ending> step =
      was_given_up && intent == Ending::rolled_back ? work_off(xid) : finish_prepared(xid, intent);
  const Ending ending = co_await std::move(step);
  co_await forget_if_due(xid);
  co_return ending;
}

Task<Ending> ResourceManager::finish_prepared(Xid xid, Ending intent) {
  const bool commits = intent == Ending::committed;
  // Some resource managers list a prepared branch only once its session has gone. That must not pass for a
  // commit, so the scan lists it until one is answered.
  if (commits) loose_ends_->owe(xid, Debt::commit, nullptr);
  const Answer answer = co_await insist(commits ? Step::commit : Step::rollback, xid);
  switch (answer.fate) {
    case Fate::committed:
      // The decision stays in the journal until this succeeds. With none, a later run would find a committed
      // branch that it takes for undecided.
      if (commits && answer.code == XA_HEURCOM) co_await forget(xid);
      co_return Ending::committed;
    case Fate::rolled_back: co_return Ending::rolled_back;
    // It counts as the wrong ending, and is forgotten only once the journal has that.
    case Fate::mixed: co_return commits ? Ending::rolled_back : Ending::committed;
    case Fate::absent:
    case Fate::lost: break;
    default: std::rethrow_exception(answer.error);
  }

  // Both say that the branch is gone, and are also given for one that is not.
  const std::vector<PreparedBranch> listed = co_await recover();
  const bool is_listed = std::ranges::count(listed, to_string(xid), &PreparedBranch::id) > 0;
  const bool is_lost =
      !is_listed && (answer.fate == Fate::lost || loose_ends_->debt_of(xid) == Debt::report_a_loss);
  // A commit that was lost stays listed until the journal has that, and `forget` says so.
  if (!is_lost || !commits) loose_ends_->clear(xid);
  if (is_listed) std::rethrow_exception(answer.error);
  co_return is_lost ? Ending::rolled_back : Ending::unknown;
}

}  // namespace troth::xa

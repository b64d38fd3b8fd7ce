#include "coordinator/batches/batch_runner.hpp"

#include "base/is_a.hpp"
#include "coordinator/commit/causes.hpp"

#include <algorithm>

namespace troth::detail {

using protocol::Batch;

Task<> BatchRunner::run() {
  // The manager outlasts this. A share in it could have its own thread destroy it.
  const std::shared_ptr<const CommitContext> context{std::shared_ptr<void>{}, &context_};
  const Options options{.name = "a batch", .isolation = members_.front()->transaction->isolation()};
  for (std::size_t unsettled = members_.size(); unsettled > 0;) {
    const auto batch = std::make_shared<Transaction>(context, options, Transaction::Kind::batch, nullptr);
    const Places& places =
        protocol_.begin_attempt([&](std::size_t i) { return members_[i]->transaction->board(batch); });
    if (const auto kept = std::ranges::find(places, true, &Batch::Place::is_kept); kept != places.end())
      batch->name_after(members_[kept->member]->transaction->id());
    if (!places.empty()) {
      const Batch::End end = co_await attempt(*batch, places);
      protocol_.end_attempt(end);
      announce(*batch, places, end);
      // Till now, none of them could be aborted without the batch.
      const bool is_final = completion_.outcome != Outcome::rolled_back;
      for (const Batch::Place& place : places)
        members_[place.member]->transaction->alight(is_final && place.is_kept);
    }
    const std::vector<Batch::Verdict> verdicts = protocol_.take_verdicts();
    unsettled -= verdicts.size();
    const auto is_in_turn = [](const Batch::Verdict& verdict) {
      return verdict.fate == Batch::Fate::alone_in_turn;
    };
    if (unsettled == 0) precedence_.reset();
    for (const Batch::Verdict& verdict : verdicts) {
      if (!is_in_turn(verdict)) settle(*batch, verdict);
    }
    const Deadline overdue_at = after(context_.options.batch_patience);
    for (const Batch::Verdict& verdict : verdicts) {
      if (is_in_turn(verdict)) co_await send_alone_in_turn(verdict.member, overdue_at);
    }
  }
}

Task<Batch::End> BatchRunner::attempt(Transaction& batch, const Places& places) {
  const Deadline overdue_at = after(context_.options.batch_patience);
  Findings findings(places.size(), Batch::Finding::passed);
  completion_ = {Outcome::rolled_back};
  try {
    co_await try_everywhere(batch, places, findings);
  } catch (...) {
    completion_.error = std::current_exception();
    batch.note_error(completion_.error);
  }
  const std::exception_ptr abort_reason = batch.abort_reason();
  if (abort_reason && !is_a<IllegalState>(completion_.error)) completion_.error = abort_reason;
  if (completion_.error) {
    // What a resource says of a member may then be a symptom.
    for (Batch::Finding& finding : findings) {
      if (finding != Batch::Finding::left_traces) finding = Batch::Finding::untried;
    }
  }
  if (std::ranges::count(findings, Batch::Finding::cannot_share) > 0) on_refusal_();

  if (protocol_.hear(findings)) {
    completion_ = co_await batch.commit();
  } else {
    co_await batch.rollback(completion_.error);
  }
  co_return end_for(places, overdue_at);
}

Task<> BatchRunner::try_everywhere(Transaction& batch, const Places& places, Findings& findings) {
  std::vector<Task<>> trials;
  std::vector<std::string> stores;
  // One after another, as a member would take its connections.
  for (Resource* resource : members_[places.front().member]->resources) {
    Enlisted& enlisted = batch.enlist(*resource);
    const Semaphore::Permit turn = co_await batch.turns().take(enlisted);
    const std::vector<BatchShare> shares = shares_on(*resource, places);
    std::string store = co_await enlisted.branch->take_shares(shares);
    if (!store.empty() && std::ranges::count(stores, store) > 0) {
      std::ranges::fill(findings, Batch::Finding::cannot_share);
      co_return;
    }
    stores.push_back(std::move(store));
    trials.push_back(try_on(batch, enlisted, places, findings));
  }
  co_await all(std::move(trials));
}

std::vector<BatchShare> BatchRunner::shares_on(const Resource& resource, const Places& places) const {
  std::vector<BatchShare> shares;
  shares.reserve(places.size());
  for (const Batch::Place& place : places) {
    shares.push_back({.is_kept = place.is_kept});
    for (const Member::Call& each : members_[place.member]->calls) {
      if (each.resource == &resource) shares.back().calls.push_back(each.call.get());
    }
  }
  return shares;
}

Task<> BatchRunner::try_on(Transaction& batch, Enlisted& enlisted, const Places& places, Findings& findings) {
  const Semaphore::Permit turn = co_await batch.turns().take(enlisted);
  const std::vector<BatchFinding> found =
      co_await enlisted.branch->try_shares(context_.options.batch_patience);
  if (!found.empty() && found.size() != places.size())
    throw ResourceError{"resource " + quote(enlisted.resource.name()) + " gave no finding for each share"};
  for (std::size_t i = 0; i < found.size(); ++i) {
    if (found[i].kind <= findings[i]) continue;
    findings[i] = found[i].kind;
    causes_[places[i].member] = found[i].error ? cause_at(enlisted.resource, found[i].error) : Cause{};
  }
}

Batch::End BatchRunner::end_for(const Places& places, Deadline overdue_at) const {
  const auto was_aborted = [&](const Batch::Place& place) {
    return members_[place.member]->transaction->abort_reason() != nullptr;
  };
  if (completion_.outcome == Outcome::committed) return Batch::End::committed;
  if (completion_.outcome != Outcome::rolled_back) return Batch::End::unknown;
  if (!completion_.error) return Batch::End::undone;
  if (is_a<IllegalState>(completion_.error)) return Batch::End::left_traces;
  // Slow work that starts over for each member that times out would make all of them time out.
  if (std::ranges::any_of(places, was_aborted))
    return Deadline::clock::now() < overdue_at ? Batch::End::interrupted : Batch::End::hopeless;
  return outage_behind(completion_.error, context_.resources.all()) == Outage::none ? Batch::End::refused
                                                                                    : Batch::End::hopeless;
}

void BatchRunner::announce(Transaction& batch, const Places& places, Batch::End end) {
  Listener* listener = context_.options.listener.get();
  const bool is_logged = end == Batch::End::unknown || context_.log.verbose();
  if (listener == nullptr && !is_logged) return;
  std::vector<TransactionId> ids;
  ids.reserve(places.size());
  for (const Batch::Place& place : places) ids.push_back(members_[place.member]->transaction->id());
  if (listener != nullptr) listener->on_batch({batch.id(), ids, completion_.outcome});
  if (!is_logged) return;

  std::string line = batch.title() + " ran the calls of";
  for (std::size_t i = 0; i < ids.size(); ++i) {
    if (places[i].is_kept) line += " " + to_string(ids[i]);
  }
  end == Batch::End::unknown ? context_.log.error(line) : context_.log.debug(line);
}

Task<> BatchRunner::send_alone_in_turn(std::size_t place, Deadline overdue_at) {
  const Event ended;
  members_[place]->precedence = std::make_unique<Precedence>(ended);
  std::exchange(members_[place], nullptr)->settled.set();
  co_await wait({.event = &ended, .deadline = overdue_at});
}

void BatchRunner::settle(Transaction& batch, const Batch::Verdict& verdict) {
  const std::shared_ptr<Member> kept = std::move(members_[verdict.member]);
  Member& member = *kept;
  Transaction& transaction = *member.transaction;
  switch (verdict.fate) {
    case Batch::Fate::committed: member.completion.emplace(); break;
    case Batch::Fate::failed:
      member.completion = {Outcome::rolled_back, transaction.failed_call(causes_[verdict.member])};
      break;
    case Batch::Fate::shares_the_end:
      member.completion = {completion_.outcome, shared_error(batch, transaction)};
      break;
    case Batch::Fate::alone:
    case Batch::Fate::alone_in_turn: break;
  }
  member.settled.set();
}

/// Its id is the batch's, which is the one that the journal and the XIDs have.
std::exception_ptr BatchRunner::shared_error(Transaction& batch, Transaction& member) const {
  const std::string id = to_string(batch.id());
  const std::string message = member.title() + " was a member of " + describe(completion_.error);
  try {
    std::rethrow_exception(completion_.error);
  } catch (const Heuristic& error) {
    return std::make_exception_ptr(Heuristic{message, id, error.cause(), to_string(member.id())});
  } catch (const OutcomeError& error) {
    return std::make_exception_ptr(InDoubt{message, id, error.cause(), to_string(member.id())});
  } catch (...) {
    return std::make_exception_ptr(IllegalState{member.title() + " rolled back with its batch, in which " +
                                                describe(completion_.error)});
  }
}

}  // namespace troth::detail

#include "resources/mariadb/trial.hpp"

namespace troth::mariadb {

void Trial::add(Statement statement, std::optional<std::size_t> rows) {
  Part& share = shares_.back();
  share.statements.emplace(share.statements.end() - static_cast<std::ptrdiff_t>(share.own_statements),
                           std::move(statement), rows);
}

void Trial::add_own(Statement statement) {
  shares_.back().statements.emplace_back(std::move(statement), std::nullopt);
  ++shares_.back().own_statements;
}

bool Trial::must_learn_zone() const {
  return std::ranges::any_of(shares_, [&](const Part& share) {
    return std::ranges::any_of(share.statements,
                               [&](const auto& each) { return connection().must_learn_zone(each.first); });
  });
}

bool Trial::goes_by_itself(const Part& share) const {
  return may_last(share) || (!share.is_kept && !share.statements.empty());
}

bool Trial::may_last(const Part& share) const {
  return std::ranges::any_of(share.statements, [&](const auto& each) { return may_last(each.first); });
}

bool Trial::may_last(const Statement& statement) const {
  return writes_.has_opened_a_lasting_table() || !has_run_.contains(statement.sql);
}

/// A wait, a conflict, a limit or an interruption may have come of the other members. Alone, a statement that
/// Troth itself refuses gets its usual error.
BatchFinding Trial::finding_for(const Reply& failure) const {
  const std::exception_ptr error = error_of(failure);
  const Cause cause = branch_.resource().diagnose(error).value_or(Cause{});
  const bool is_its_own = failure.flaw
                              ? failure.has_wrong_count
                              : failure.refused() && !cause.retryable && cause.outage == Outage::none &&
                                    !sql::is_one_of(failure.sqlstate.substr(0, 2), {"08", "70", "XA"}) &&
                                    !code::is_a_limit_of_the_transaction(failure.error);
  return is_its_own ? BatchFinding{BatchFinding::Kind::failed, error}
                    : BatchFinding{BatchFinding::Kind::must_leave};
}

Task<bool> Trial::send(std::span<Part> shares, Duration patience) {
  const Reading plain;
  for (const Part& share : shares) {
    for (const auto& [statement, rows] : share.statements) exchange_.defer(statement, plain, rows);
  }
  std::vector<Exchange::Result> results;
  if (exchange_.has_deferred()) results = co_await exchange_.send_shares(patience);

  auto result = results.begin();
  for (Part& share : shares) {
    if (result == results.end() && !share.statements.empty()) break;
    share.finding = {};
    for (auto each = share.statements.begin(); each != share.statements.end() && result != results.end();
         ++each, ++result) {
      BatchFinding found = result->reply.ok() ? BatchFinding{} : finding_for(result->reply);
      if (found.kind > share.finding.kind) share.finding = std::move(found);
      has_met_an_error_ |= result->reply.error != 0;
      if (shares.size() == 1 && result->reply.error == 0) has_run_.insert(each->first.sql);
    }
  }
  if (results.empty()) co_return true;

  Exchange::Result last{std::move(results.back().reply), shares.front().is_kept};
  if (last.reply.has_wrong_count) last.reply.flaw = nullptr;
  try {
    co_await check_(last);
  } catch (const IllegalState&) {
    if (std::current_exception() == last.reply.flaw) co_return false;
    if (shares.size() > 1) throw;
    shares.front().finding = {BatchFinding::Kind::left_traces, std::current_exception()};
  } catch (...) {
    if (last.reply.ok()) throw;
  }
  co_return !tenure_.has_failed_for_good();
}

/// Only a look after a statement shows all that it has left, and none could follow a later one that is cut
/// short.
Task<bool> Trial::send_with_care(Part& share, Duration patience) {
  const auto end = share.statements.end();
  bool can_go_on = true;
  for (auto first = share.statements.begin(); can_go_on && first != end;) {
    const auto last =
        std::find_if(first, end - 1, [&](const auto& each) { return may_last(each.first); }) + 1;
    Part piece{share.is_kept, {first, last}};
    can_go_on = co_await send(std::span{&piece, 1}, patience);
    first = last;
    const bool has_passed = piece.finding.kind == BatchFinding::Kind::passed;
    if (!has_passed || first == end) share.finding = std::move(piece.finding);
    if (!has_passed) break;
  }
  co_return can_go_on;
}

Task<bool> Trial::send_and_undo(Part& share, Duration patience) {
  const RowChanges kept_changes = exchange_.row_changes();
  co_await branch_.set_savepoint(1);
  const bool can_go_on = co_await send_with_care(share, patience);
  if (!can_go_on) {
    // It cannot be undone, so the attempt must not commit.
    if (share.finding.kind < BatchFinding::Kind::must_leave) share.finding = {BatchFinding::Kind::must_leave};
    co_return false;
  }
  co_await branch_.rollback_to_savepoint(1);
  co_await branch_.release_savepoint(1);
  exchange_.row_changes() = kept_changes;
  co_return true;
}

Task<std::vector<BatchFinding>> Trial::run(Duration patience) {
  bool can_go_on = true;
  bool can_tell_whose = true;
  for (auto first = shares_.begin(); can_go_on && first != shares_.end();) {
    // A lasting write must not come of work that is known to roll back.
    const auto dooms = [](const Part& share) { return share.is_kept && share.finding.error; };
    if (may_last(*first) && std::any_of(shares_.begin(), first, dooms)) break;
    const bool is_by_itself = goes_by_itself(*first);
    const auto last = is_by_itself ? first + 1 : std::find_if(first, shares_.end(), [&](const Part& share) {
      return goes_by_itself(share);
    });
    Task<bool> step = !is_by_itself    ? send(std::span{first, last}, patience)
                      : first->is_kept ? send_with_care(*first, patience)
                                       : send_and_undo(*first, patience);
    can_go_on = co_await std::move(step);
    // An error has no room for the report of what its triggers have set, and MariaDB does not send it later.
    can_go_on = can_go_on && !connection().has_changed() && !has_met_an_error_;
    first = last;
    if (can_go_on && first != shares_.end()) can_tell_whose = co_await writes_.can_tell_whose();
    can_go_on = can_go_on && can_tell_whose;
  }

  std::vector<BatchFinding> findings;
  findings.reserve(shares_.size());
  for (Part& share : shares_) {
    if (share.is_kept && share.finding.error) tenure_.note_failure(share.finding.error, sql::Doom::for_good);
    // A trigger has set a variable, say, and only a new session would be free of that.
    if ((connection().has_changed() || !can_tell_whose) &&
        share.finding.kind != BatchFinding::Kind::left_traces)
      share.finding = {BatchFinding::Kind::cannot_share};
    findings.push_back(std::move(share.finding));
  }
  co_return findings;
}

}  // namespace troth::mariadb

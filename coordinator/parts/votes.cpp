#include "coordinator/parts/votes.hpp"

#include "coordinator/protocol/vote.hpp"

#include <algorithm>

namespace troth::detail {
namespace {

constexpr Duration patience_with_recovery{3000};
constexpr Duration look_interval{15};

}  // namespace

Task<std::vector<Decision>> Votes::list(const std::string& application, const std::set<RunId>& runs) {
  const protocol::Live live = context_.live.snapshot();
  std::vector<Decision> records = co_await context_.journal.decisions();
  std::erase_if(records, [&](const Decision& record) {
    return !record.caller || !protocol::is_listed_to_caller(context_.recoverer.progress_of(record));
  });
  if (records.empty()) co_return records;
  const std::vector<Run> own_runs = co_await context_.journal.runs();
  std::erase_if(records, [&](const Decision& record) {
    const Decision::Caller& caller = record.caller.value();
    const bool is_in_hand = live.contains(record.transaction) ||
                            protocol::is_left_to_its_run(own_runs, live.run, record.transaction, &record);
    const std::optional<Xid> xid = parse_xid(caller.xid);
    if (xid && runs.contains(xid->transaction.run)) return is_in_hand && !protocol::is_owed_to_caller(record);
    return is_in_hand || caller.application != application;
  });
  co_return records;
}

Task<std::vector<Decision>> Votes::records_of(const Xid& caller, const std::string& part) {
  std::vector<Decision> records = co_await context_.journal.decisions();
  const std::string xid = to_string(caller);
  std::erase_if(records, [&](const Decision& record) {
    return !record.caller || record.caller->xid != xid ||
           (!part.empty() && to_string(record.transaction) != part);
  });
  co_return records;
}

Task<std::vector<Decision>> Votes::records_of(const std::vector<std::string>& parts) {
  std::vector<Decision> records = co_await context_.journal.decisions();
  std::erase_if(records, [&](const Decision& record) {
    return !record.caller || std::ranges::count(parts, to_string(record.transaction)) == 0;
  });
  co_return records;
}

Task<> Votes::change(Decision record, const std::function<Decision(Decision)>& changed) {
  for (std::optional<Decision> in_force = std::move(record); in_force;) {
    const Decision wanted = changed(*in_force);
    if (wanted == *in_force) co_return;
    const Decision expected = std::move(*in_force);
    in_force = co_await context_.journal.replace(expected, wanted);
  }
}

std::optional<Ending> Votes::ending_of(const std::vector<Decision>& records) {
  Ending all = Ending::unknown;
  for (const Decision& recorded : records) {
    const Decision record = context_.recoverer.progress_of(recorded);
    const std::optional<Ending> ending = protocol::ending_for_caller(record);
    if (!ending) return std::nullopt;
    if (all == Ending::unknown || protocol::defies_caller(record)) all = *ending;
  }
  return all;
}

Task<std::optional<Ending>> Votes::settle(const Xid& caller, const std::string& part, Ending word) {
  std::vector<Decision> records = co_await records_of(caller, part);
  if (records.empty()) co_return Ending::unknown;
  const std::function<Decision(Decision)> told = [word](Decision record) {
    return protocol::with_word(std::move(record), word);
  };
  for (const Decision& record : records) co_await change(record, told);
  // Crash here: the word is durable. Recovery carries it out, and the caller asks again.
  context_.recoverer.wake();
  for (const Deadline deadline = after(patience_with_recovery);;) {
    records = co_await records_of(caller, part);
    // Only one that has followed its caller's word is forgotten.
    const std::optional<Ending> ending = records.empty() ? word : ending_of(records);
    if (ending || Deadline::clock::now() > deadline || closing_.is_set()) co_return ending;
    co_await sleep_for(look_interval);
  }
}

Task<std::optional<Ending>> Votes::inquire(const std::vector<std::string>& parts) {
  std::vector<Decision> records = co_await records_of(parts);
  std::set<TransactionId> missing;
  for (const std::string& part : parts) {
    const std::optional<TransactionId> id = parse_transaction_id(part);
    if (id && std::ranges::count(records, *id, &Decision::transaction) == 0) missing.insert(*id);
  }
  if (!missing.empty()) co_await check_is_not_prepared(std::move(missing));

  // Recovery may be about to finish them, as after a restart.
  for (const Deadline deadline = after(patience_with_recovery);;) {
    const std::optional<Ending> ending = ending_of(records);
    if (ending || Deadline::clock::now() > deadline || closing_.is_set()) co_return ending;
    context_.recoverer.wake();
    co_await sleep_for(look_interval * 4);
    records = co_await records_of(parts);
  }
}

/// A journal that was restored from a backup has its identity, and lacks its later votes.
Task<> Votes::check_is_not_prepared(std::set<TransactionId> parts) {
  ScanRequest request{.was_used = false};
  for (const TransactionId& part : parts) request.other_runs.push_back(part.run);
  for (Resource* resource : context_.resources.all()) {
    if (resource->stage() != Stage::database) continue;
    const Scan scan = co_await resource->scan(request);
    for (const PreparedBranch& branch : scan.prepared) {
      const std::optional<Xid> xid = parse_xid(branch.id);
      if (!xid || !parts.contains(xid->transaction)) continue;
      throw ResourceError{"its journal has lost the vote, and " + branch.id +
                          " is still prepared\nhint: run `troth resolve` there, with this decision"};
    }
  }
}

Task<> Votes::acknowledge(const Xid& caller) {
  const std::string any;
  const std::vector<Decision> records = co_await records_of(caller, any);
  const std::function<Decision(Decision)> informed = [this](const Decision& recorded) {
    Decision record = context_.recoverer.progress_of(recorded);
    record.caller.value().is_informed = true;
    return protocol::defies_caller(record) ? record : recorded;
  };
  for (const Decision& record : records) co_await change(record, informed);
}

}  // namespace troth::detail

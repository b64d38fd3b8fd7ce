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

  // A backup may have a vote whose caller has long since committed it, and would now presume abort.
  std::set<TransactionId> copied;
  for (const Decision& record : records) {
    const auto run = std::ranges::find(own_runs, record.transaction.run, &Run::id);
    if (run != own_runs.end() && run->state == RunState::inherited && !record.participants.empty() &&
        record.caller.value().word == Ending::unknown)
      copied.insert(record.transaction);
  }
  Task<std::map<TransactionId, std::string>> search = find_prepared(copied);
  const std::map<TransactionId, std::string> prepared = co_await std::move(search);
  std::erase_if(records, [&](const Decision& record) {
    return copied.contains(record.transaction) && !prepared.contains(record.transaction);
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

Task<std::optional<Decision>> Votes::change(Decision record,
                                            const std::function<Decision(Decision)>& changed) {
  std::optional<Decision> in_force = std::move(record);
  while (in_force) {
    const Decision wanted = changed(*in_force);
    if (wanted == *in_force) break;
    const Decision expected = std::move(*in_force);
    in_force = co_await context_.journal.replace(expected, wanted);
  }
  co_return in_force;
}

std::optional<Ending> Votes::ending_of(const std::vector<Decision>& records) {
  Ending all = Ending::unknown;
  for (const Decision& recorded : records) {
    const Decision record = context_.recoverer.progress_of(recorded);
    // Only an inquiry meets one that an operator has settled, and whose caller has not spoken.
    const bool is_settled = record.caller.value().word == Ending::unknown && protocol::has_ended(record);
    const std::optional<Ending> ending = is_settled ? record.intent : protocol::ending_for_caller(record);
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
  // Only a record that has followed its caller's first word is forgotten.
  Ending if_forgotten = Ending::unknown;
  for (const Decision& record : records) {
    Task<std::optional<Decision>> changing = change(record, told);
    const std::optional<Decision> in_force = co_await std::move(changing);
    const Ending first_word = in_force.value_or(record).caller.value().word;
    if (first_word != Ending::unknown && (if_forgotten == Ending::unknown || first_word != word))
      if_forgotten = first_word;
  }
  // Crash here: the word is durable. Recovery carries it out, and the caller asks again.
  context_.recoverer.wake();
  for (const Deadline deadline = after(patience_with_recovery);;) {
    records = co_await records_of(caller, part);
    const std::optional<Ending> ending = records.empty() ? if_forgotten : ending_of(records);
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
  // A journal that was restored from a backup has its identity, and lacks its later votes.
  Task<std::map<TransactionId, std::string>> search = find_prepared(std::move(missing));
  const std::map<TransactionId, std::string> lost = co_await std::move(search);
  if (!lost.empty()) {
    throw ResourceError{"its journal has lost the vote, and " + lost.begin()->second + " is still prepared"};
  }

  // Recovery may be about to finish them, as after a restart.
  for (const Deadline deadline = after(patience_with_recovery);;) {
    const std::optional<Ending> ending = ending_of(records);
    if (ending || Deadline::clock::now() > deadline || closing_.is_set()) co_return ending;
    context_.recoverer.wake();
    co_await sleep_for(look_interval * 4);
    records = co_await records_of(parts);
  }
}

Task<std::map<TransactionId, std::string>> Votes::find_prepared(std::set<TransactionId> parts) {
  std::map<TransactionId, std::string> found;
  if (parts.empty()) co_return found;
  ScanRequest request{.was_used = false};
  for (const TransactionId& part : parts) request.other_runs.push_back(part.run);
  for (Resource* resource : context_.resources.all()) {
    const Scan scan = co_await resource->scan(request);
    for (const PreparedBranch& branch : scan.prepared) {
      const std::optional<Xid> xid = parse_xid(branch.id);
      if (xid && parts.contains(xid->transaction)) found[xid->transaction] = branch.id;
    }
  }
  co_return found;
}

Task<> Votes::acknowledge(const Xid& caller) {
  const std::string any;
  const std::vector<Decision> records = co_await records_of(caller, any);
  const std::function<Decision(Decision)> informed = [this](const Decision& recorded) {
    Decision record = context_.recoverer.progress_of(recorded);
    record.caller.value().is_informed = true;
    return protocol::defies_caller(record) ? record : recorded;
  };
  for (const Decision& record : records) {
    Task<std::optional<Decision>> changing = change(record, informed);
    co_await std::move(changing);
  }
}

}  // namespace troth::detail

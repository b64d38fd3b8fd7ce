#include "coordinator/control/interventions.hpp"

#include "base/clock.hpp"

#include <troth/copyable_store.hpp>

#include <algorithm>

namespace troth::control {
namespace {

const TransactionReport* find(const std::vector<TransactionReport>& list, const std::string& id) {
  const auto found = std::ranges::find(list, id, &TransactionReport::id);
  return found == list.end() ? nullptr : &*found;
}

const TransactionReport& find_unfinished(const Context& context, const Report& report,
                                         const std::string& id) {
  if (const TransactionReport* transaction = find(report.unfinished, id)) return *transaction;
  if (const TransactionReport* transaction = find(report.forgotten, id)) return *transaction;
  const TransactionReport* other = find(report.others, id);
  if (other != nullptr && other->verdict == Verdict::foreign) {
    throw IllegalState{quote(id) +
                       " is another program's\nhint: let that program finish it, or finish it on the server"};
  }
  const std::optional<TransactionId> parsed = parse_transaction_id(id);
  if (other != nullptr || (parsed && parsed->run == context.live.run() &&
                           context.live.snapshot().running.contains(parsed->sequence))) {
    throw IllegalState{"transaction " + printable(id) +
                       " is still running\nhint: wait for it, or stop its process first"};
  }
  throw IllegalState{"transaction " + printable(id) + " is not unfinished any more"};
}

std::string name_of(const Note& note) { return note.resource + ", call " + std::to_string(note.number); }

Task<detail::Recoverer::Pause> pause_for(const Context& context, const Warrant& warrant) {
  if (warrant.rehearsal) co_return detail::Recoverer::Pause{};
  co_return co_await context.recoverer.pause();
}

Task<std::optional<Decision>> decision_for(Journal& journal, const std::string& id) {
  std::vector<Decision> decisions = co_await journal.decisions();
  for (Decision& decision : decisions) {
    if (to_string(decision.transaction) == id) co_return std::move(decision);
  }
  co_return std::nullopt;
}

Task<> refuse_if_alive_elsewhere(const Context& context, const Run& run) {
  for (Resource* resource : context.resources.all()) {
    bool is_alive = false;
    try {
      is_alive = co_await context.recoverer.life_signs().show_life(run, *resource);
    } catch (const std::exception&) {
      continue;  // Another may answer.
    }
    if (!is_alive) co_return;
    throw IllegalState{detail::alive_elsewhere(run.id) +
                       "\nhint: use the original's journal, or stop its process first"};
  }
}

/// Each command writes its own entry first, so of two that race on a shared journal at least one sees the
/// other.
Task<> refuse_if_resolved_otherwise(Journal& journal, const std::string& id, Ending intent) {
  const char* opposite = intent == Ending::committed ? "resolve --rollback" : "resolve --commit";
  const std::vector<Intervention> history = co_await journal.interventions();
  for (const Intervention& entry : history) {
    if (entry.transaction != id || !entry.action.starts_with(opposite)) continue;
    throw IllegalState{printable(entry.who) + " has run `troth " + opposite + "` for transaction " + id +
                       ", and some of its branches may have followed\nhint: look at the data again. To go "
                       "against it, add --force"};
  }
}

/// Whether the run has prepared on other servers for that resource, and never on the one that shows the
/// branch.
bool is_a_stand_in(const BranchReport& branch, const std::vector<Site>& sites) {
  return std::ranges::count(sites, branch.resource, &Site::resource) > 0 &&
         std::ranges::none_of(sites, [&](const Site& site) {
           return site.resource == branch.resource && site.server == branch.server;
         });
}

/// The decision is kept until every server that may hold a branch has answered: those that show one, those
/// that the run is known to have used, and whatever is behind a resource that is down now.
Decision new_decision(const Context& context, const TransactionId& id, const std::vector<Run>& runs,
                      const Report& report, const TransactionReport& transaction, Ending intent) {
  std::map<std::string, std::string> servers;
  const std::vector<Resource*> resources = context.resources.all();
  for (const ResourceReport& resource : report.resources) {
    if (!resource.error.empty() && std::ranges::count(resources, resource.name, &Resource::name) > 0)
      servers[resource.name] = "";
  }
  const auto run = std::ranges::find(runs, id.run, &Run::id);
  const std::vector<Site> sites = run != runs.end() ? run->sites : std::vector<Site>{};
  for (const Site& site : sites) servers[site.resource] = site.server;
  for (const BranchReport& branch : transaction.branches) {
    const auto resource = std::ranges::find(resources, branch.resource, &Resource::name);
    const bool is_a_database = resource != resources.end() && (*resource)->stage() == Stage::database;
    // With no decision left, the preparer would roll its own branch back when it returns.
    if (intent == Ending::committed && is_a_database && is_a_stand_in(branch, sites)) continue;
    servers[branch.resource] = branch.server;
  }

  Decision decision{id, transaction.name, detail::timestamp()};
  for (const auto& [name, server] : servers) {
    const auto resource = std::ranges::find(resources, name, &Resource::name);
    const Stage otherwise = server == Notebook::server_of(name) ? Stage::queue : Stage::database;
    decision.participants.push_back(
        {name, server, "", resource == resources.end() ? otherwise : (*resource)->stage()});
  }
  return decision;
}

/// A branch that is gone, on a server that keeps no record, is taken to have followed the decision. So what
/// has ended must be noted before that is reversed.
void keep_endings(const TransactionReport& transaction, Decision& decision) {
  for (Participant& participant : decision.participants) {
    const auto branch =
        std::ranges::find(transaction.branches, participant.resource, &BranchReport::resource);
    if (branch == transaction.branches.end()) continue;
    if (branch->state == BranchState::committed) participant.ending = Ending::committed;
    if (branch->state == BranchState::rolled_back) participant.ending = Ending::rolled_back;
  }
}

/// The caller of a service's part may be changing the same record.
Task<> rewrite(Journal& journal, const std::optional<Decision>& recorded, const Decision& decision) {
  if (!recorded || !recorded->caller) co_return co_await journal.amend(decision);
  const std::optional<Decision> in_force = co_await journal.replace(*recorded, decision);
  if (in_force == decision) co_return;
  throw IllegalState{"transaction " + to_string(decision.transaction) +
                     " has changed meanwhile, perhaps by its caller's word, and this command did nothing" +
                     "\nhint: look at `troth status` again"};
}

void check_original_is_unused(const Resource& copy, const Ancestry& ancestry, const std::vector<Run>& runs) {
  for (const Run& run : runs) {
    const auto is_original = [&](const Site& site) {
      return std::ranges::count(ancestry.servers, site.server) > 0;
    };
    if (run.state != RunState::alive || std::ranges::none_of(run.sites, is_original)) continue;
    throw IllegalState{"run " + to_string(run.id) + " on " + printable(run.process) +
                       " still uses the original of resource " + quote(copy.name()) +
                       "\nhint: stop that process, and copy its folder again. For a second " +
                       "instance, use an empty folder"};
  }
}

}  // namespace

Task<> write_history(Journal& journal, std::string action, std::string subject, const Warrant& warrant) {
  const Intervention entry{detail::timestamp(), warrant.who, std::move(action), std::move(subject),
                           warrant.why};
  co_await journal.record(entry);
}

Task<> resolve(const Context& context, const std::string& id, Ending intent, bool force,
               const Warrant& warrant) {
  const detail::Recoverer::Pause pause = co_await pause_for(context, warrant);
  const Report report = co_await context.recoverer.inspect();
  const TransactionReport& transaction = find_unfinished(context, report, id);
  const std::optional<TransactionId> parsed = parse_transaction_id(id);
  if (!parsed)
    throw IllegalState{quote(id) +
                       " is of a later release of Troth\nhint: use the troth command of that release"};

  // In this order, because a run can decide until it is dead.
  const std::vector<Run> runs = co_await context.journal.runs();
  const std::optional<Decision> recorded = co_await decision_for(context.journal, id);
  const Ending expected = recorded && !recorded->is_a_vote()          ? recorded->intent
                          : transaction.verdict == Verdict::roll_back ? Ending::rolled_back
                                                                      : intent;
  if (expected != intent && !force) {
    throw IllegalState{
        "the journal says that transaction " + id + " must " +
        (expected == Ending::committed ? "commit" : "roll back") +
        ", and some of its branches may have\nhint: `troth recover` does that. To go against it, which can "
        "split the transaction, add --force"};
  }

  const BranchState opposite =
      intent == Ending::committed ? BranchState::rolled_back : BranchState::committed;
  const auto ended = std::ranges::find(transaction.branches, opposite, &BranchReport::state);
  if (!recorded && !force && ended != transaction.branches.end()) {
    throw IllegalState{"the branch of transaction " + id + " on resource " + quote(ended->resource) +
                       " has ended the other way\nhint: follow it. To split the transaction, add --force"};
  }

  if (warrant.rehearsal) co_return;

  if (protocol::is_left_to_its_run(runs, context.live.run(), *parsed, recorded ? &*recorded : nullptr)) {
    throw IllegalState{"the run of transaction " + id + " is not fenced yet\nhint: try again"};
  }
  const auto run = std::ranges::find(runs, parsed->run, &Run::id);
  if (run != runs.end() && run->id != context.live.run() &&
      (context.shared_journal == nullptr || run->may_be_elsewhere))
    co_await refuse_if_alive_elsewhere(context, *run);
  Decision decision =
      recorded ? *recorded : new_decision(context, *parsed, runs, report, transaction, intent);
  if (recorded && recorded->intent != intent) keep_endings(transaction, decision);
  decision.intent = intent;
  decision.stalled = true;
  std::string action = std::string{"resolve --"} + (intent == Ending::committed ? "commit" : "rollback") +
                       (expected != intent ? " --force" : "");
  co_await write_history(context.journal, std::move(action), id, warrant);
  if (!recorded && !force) co_await refuse_if_resolved_otherwise(context.journal, id, intent);
  // Crash here: the history shows an attempt that had no effect. After the next line, recovery finishes it.
  co_await rewrite(context.journal, recorded, decision);
}

Task<FailedSteps> forget(const Context& context, const std::string& id,
                         const std::optional<FailedSteps>& shown, const Warrant& warrant) {
  const detail::Recoverer::Pause pause = co_await pause_for(context, warrant);
  const Report report = co_await context.recoverer.inspect();
  const TransactionReport& transaction = find_unfinished(context, report, id);
  const std::optional<TransactionId> parsed = parse_transaction_id(id);
  std::vector<Note> failed;
  if (parsed) failed = co_await context.journal.notes(parsed);
  std::erase_if(failed, [&](const Note& note) {
    return note.obstacle.empty() || (shown && !shown->contains(name_of(note)));
  });
  FailedSteps steps;
  for (const Note& note : failed) steps[name_of(note)] = note.obstacle;
  if (shown && !shown->empty() && failed.empty())
    throw IllegalState{"the steps that had failed have now ended\nhint: `troth status` shows what is left"};
  if (!failed.empty()) {
    if (warrant.rehearsal) co_return steps;
    co_await write_history(context.journal, "forget", id, warrant);
    co_await context.journal.remove_notes(failed);
    co_return steps;
  }

  const std::optional<Decision> recorded = co_await decision_for(context.journal, id);
  std::optional<Decision> decision = recorded;
  if (!decision || decision->is_a_vote()) {
    throw IllegalState{"transaction " + printable(id) +
                       " has no decision to forget, and its branches hold their locks" +
                       "\nhint: `troth status` gives its next step"};
  }
  for (Participant& participant : decision->participants) {
    const auto branch =
        std::ranges::find(transaction.branches, participant.resource, &BranchReport::resource);
    if (branch == transaction.branches.end()) continue;
    if (branch->state == BranchState::prepared && participant.stage == Stage::database) {
      throw IllegalState{"the branch on resource " + quote(participant.resource) +
                         " can still be finished\nhint: run `troth recover` first"};
    }
  }
  if (warrant.rehearsal) co_return steps;

  decision->hidden = true;
  co_await write_history(context.journal, "forget", id, warrant);
  co_await rewrite(context.journal, recorded, *decision);
  co_return steps;
}

std::vector<std::string> copied_resources(const Context& context) {
  std::vector<std::string> names;
  for (const Resource* resource : context.resources.all()) {
    const auto* store = dynamic_cast<const CopyableStore*>(resource);
    if (store != nullptr && store->ancestry().is_unconfirmed) names.push_back(resource->name());
  }
  return names;
}

Task<> confirm_move(const Context& context, const std::vector<std::string>& copies, const Warrant& warrant) {
  const detail::Recoverer::Pause pause = co_await context.recoverer.pause();
  std::vector<Run> runs = co_await context.journal.runs();
  std::vector<CopyableStore*> stores;
  for (Resource* resource : context.resources.all()) {
    auto* store = dynamic_cast<CopyableStore*>(resource);
    if (store == nullptr || std::ranges::count(copies, resource->name()) == 0) continue;
    check_original_is_unused(*resource, store->ancestry(), runs);
    stores.push_back(store);
  }
  std::erase_if(runs, [](const Run& run) { return run.state != RunState::inherited; });
  if (runs.empty() && stores.empty()) co_return;

  const Report report = co_await context.recoverer.inspect();
  for (const ResourceReport& resource : report.resources) {
    if (resource.error.empty()) continue;
    throw IllegalState{"resource " + quote(resource.name) +
                       " does not answer, so the original may still be in use there" +
                       "\nhint: make it reachable first. `troth status` gives its error"};
  }
  for (const Run& run : runs) {
    if (std::ranges::count(report.connected_runs, run.id) > 0) {
      throw IllegalState{"run " + to_string(run.id) +
                         " is still connected, so the original journal is in use" +
                         "\nhint: stop that process, and copy its journal again"};
    }
    if (std::ranges::count(report.faint_runs, run.id) > 0) {
      throw IllegalState{"run " + to_string(run.id) +
                         " has an idle session behind a pooler, so the original journal may be in use" +
                         "\nhint: if that process has ended, have the pooler close its sessions, as "
                         "PgBouncer's RECONNECT does"};
    }
  }
  co_await write_history(context.journal, "confirm-move", "", warrant);
  for (const Run& run : runs) co_await context.journal.record(run);
  for (CopyableStore* store : stores) co_await store->confirm_move();
}

}  // namespace troth::control

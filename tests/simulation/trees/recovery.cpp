// Carries out the steps of protocol::Recovery on a database or a service, as Pass does.

#include "tests/simulation/trees/forest.hpp"

#include <algorithm>

namespace simulation {

struct Forest::Pass {
  Process& process;
  std::size_t resource;
  protocol::Evidence evidence;
  std::vector<protocol::Step> steps{};
  std::vector<Ending> endings{};
  std::size_t awaited = 1;
};

void Forest::begin_pass(Process& process, std::size_t resource) {
  Application& application = *process.application;
  if ((resource != database && resource <= application.number) ||
      std::exchange(process.in_pass[resource], true))
    return;
  const auto pass = std::make_shared<Pass>(
      Pass{process, resource, {name_of(resource), process.live, process.recovery.begin_pass()}});
  protocol::Evidence& evidence = pass->evidence;
  evidence.is_shared = application.processes.size() > 1;
  for (const auto& entry : application.runs) evidence.runs.push_back(entry.second);

  const auto scan = [this, pass, &process, &application, &evidence, resource] {
    if (resource == database) {
      evidence.scan.server = identity_of(application, database);
      for (const std::uint64_t sequence : application.prepared)
        evidence.scan.prepared.push_back({to_string(xid_of(locals_[sequence], database))});
      return later(process, [this, pass] { plan(pass); });
    }
    const auto serve = [this, dead_runs = protocol::dead_runs(evidence)](Process& service,
                                                                         const Respond& respond) {
      take_list(service, dead_runs, respond);
    };
    send(process, resource, "", serve, [this, pass](const std::optional<Answer>& answer) {
      pass->process.in_pass[pass->resource] = answer.has_value();
      if (!answer) return;
      pass->evidence.scan = answer->scan;
      plan(pass);
    });
  };
  later(process, [this, &process, &application, &evidence, scan] {
    for (const auto& entry : application.decisions) evidence.decisions.push_back(entry.second);
    later(process, scan);
  });
}

void Forest::plan(const std::shared_ptr<Pass>& pass) {
  pass->steps = pass->process.recovery.plan(pass->evidence);
  pass->endings.assign(pass->steps.size(), Ending::unknown);
  for (std::size_t i = 0; i < pass->steps.size(); ++i) {
    if (pass->steps[i].action <= protocol::Action::inquire) take_step(pass, i);
  }
  end_pass(*pass);
}

void Forest::take_step(const std::shared_ptr<Pass>& pass, std::size_t index) {
  const protocol::Step& step = pass->steps[index];
  const Xid& xid = step.xid.value();
  Local& local = locals_[xid.transaction.sequence];
  const Ending word = step.action == protocol::Action::inquire  ? Ending::unknown
                      : step.action == protocol::Action::commit ? Ending::committed
                                                                : Ending::rolled_back;
  say(local,
      word == Ending::unknown     ? "recovery inquires of "
      : word == Ending::committed ? "recovery commits "
                                  : "recovery rolls back ",
      name_of(pass->resource));
  ++pass->awaited;
  const Respond respond = [this, pass, index, &step](const std::optional<Answer>& answer) {
    const Ending intent = intent_of(step);
    if (answer) pass->endings[index] = answer->ending == Ending::unknown ? intent : answer->ending;
    end_pass(*pass);
  };
  if (pass->resource != database) {
    const auto serve = [this, xid, word](Process& process, const Respond& reply) {
      word == Ending::unknown ? answer_from_journal(process, xid, "", word, reply)
                              : take_word(process, xid, "", word, reply);
    };
    return send(pass->process, pass->resource, "", serve, respond);
  }
  later(pass->process, [this, &local, word, respond] {
    if (fault(40)) return respond(std::nullopt);
    if (local.state == State::prepared && word == Ending::unknown)
      violation(local.tree, "was taken for finished, and is prepared");
    if (local.state == State::prepared)
      end_branch(local, word == Ending::committed ? State::committed : State::rolled_back);
    respond(Answer{.ending = local.state == State::committed ? Ending::committed : Ending::rolled_back});
  });
}

void Forest::end_pass(Pass& pass) {
  if (--pass.awaited > 0) return;
  Process& process = pass.process;
  Application& application = *process.application;
  process.in_pass[pass.resource] = false;
  std::set<RunId> remaining;
  for (std::size_t i = 0; i < pass.steps.size(); ++i) {
    const protocol::Step& step = pass.steps[i];
    const Ending ending = pass.endings[i];
    if (ending == Ending::unknown || ending != intent_of(step))
      remaining.insert(step.xid.value().transaction.run);
    if (ending != Ending::unknown && step.participant != nullptr)
      process.recovery.confirm(*step.decision, *step.participant, ending);
  }
  const protocol::Sequel sequel = process.recovery.end_pass(pass.evidence, remaining);
  for (const TransactionId& transaction : sequel.finished) forget(application, transaction);
  for (const RunId run : sequel.spent_runs) application.runs.erase(run);
  for (const Decision& decision : sequel.amended) {
    const Decision& read =
        *std::ranges::find(pass.evidence.decisions, decision.transaction, &Decision::transaction);
    if (write(application, decision, decision.caller ? &read : nullptr) != Reply::done) return;
  }
  for (std::size_t i = 0; i < pass.steps.size() && pass.resource != database; ++i)
    keep_heuristic(pass, pass.steps[i], pass.endings[i]);
}

void Forest::keep_heuristic(Pass& pass, const protocol::Step& step, Ending ending) {
  const Ending intent = intent_of(step);
  if (ending == Ending::unknown || ending == intent || step.action == protocol::Action::inquire) return;
  Application& application = *pass.process.application;
  const Xid& xid = step.xid.value();
  if (step.participant == nullptr) {
    const auto known = application.decisions.find(xid.transaction);
    Decision record = known != application.decisions.end()
                          ? known->second
                          : Decision{.transaction = xid.transaction, .intent = intent};
    if (std::ranges::count(record.participants, name_of(pass.resource), &Participant::resource) > 0) return;
    record.participants.push_back(
        {name_of(pass.resource), name_of(pass.resource), "", Stage::database, ending});
    record.stalled = true;
    if (write(application, record, nullptr) != Reply::done) return;
  }
  acknowledge(pass.process, pass.resource, xid);
}

void Forest::acknowledge(Process& process, std::size_t callee, const Xid& xid) {
  const auto serve = [this, xid](Process& service, const Respond& respond) {
    for (auto& entry : service.application->decisions) {
      Decision now = service.recovery.progress_of(entry.second);
      if (!now.caller || now.caller->xid != to_string(xid) || !protocol::defies_caller(now)) continue;
      now.caller->is_informed = true;
      write(*service.application, now, nullptr);
    }
    respond(Answer{});
  };
  send(process, callee, "", serve, [](const std::optional<Answer>& /*answer*/) {});
}

}  // namespace simulation

#include "coordinator/control/service.hpp"

#include "coordinator/commit/transaction.hpp"
#include "coordinator/control/interventions.hpp"
#include "coordinator/control/topics.hpp"

#include <algorithm>

namespace troth::control {
namespace {

constexpr Duration progress_interval{100};

std::vector<std::string> missing_resources(const Context& context, const Json& request) {
  std::vector<std::string> names = request.value("resources", std::vector<std::string>{});
  for (const Resource* resource : context.resources.all()) std::erase(names, resource->name());
  return names;
}

Warrant warrant_of(const Json& request) {
  return {request.value("who", ""), request.value("why", ""), request.contains("rehearse")};
}

Task<Json> answer_about_a_queue(const Context& context, const Json& request) {
  const std::string queue = request.at("queue");
  Json answer;
  if (request.at("action") == "topics") {
    Json topics = co_await list_topics(context, queue);
    answer["topics"] = std::move(topics);
  } else {
    std::optional<std::string> topic;
    if (request.contains("topic")) topic = request["topic"].get<std::string>();
    const Warrant warrant = warrant_of(request);
    const std::uint64_t moved = co_await requeue(context, queue, topic, warrant);
    answer["moved"] = moved;
  }
  co_return answer;
}

Task<> intervene(const Context& context, const Json& request, Json& answer) {
  const std::string action = request.at("action");
  const std::string id = request.value("id", "");
  const Warrant warrant = warrant_of(request);
  if (context.shared_journal != nullptr && !warrant.rehearsal) {
    co_await context.shared_journal->fence_lapsed_runs(Duration::zero());
  }
  if (action == "resolve") {
    const Ending intent = request.at("commit").get<bool>() ? Ending::committed : Ending::rolled_back;
    const bool force = request.value("force", false);
    co_await resolve(context, id, intent, force, warrant);
  } else if (action == "forget") {
    std::optional<FailedSteps> shown;
    if (request.contains("steps")) shown = request["steps"].get<FailedSteps>();
    const FailedSteps steps = co_await forget(context, id, shown, warrant);
    answer["steps"] = steps;
  } else if (action == "confirm-move") {
    const auto copies = request.value("copies", std::vector<std::string>{});
    co_await confirm_move(context, copies, warrant);
  } else if (action == "retry" || action == "drop") {
    // The command does these itself, in the outbox's database.
    co_await write_history(context.journal, action, id, warrant);
  } else if (action != "recover") {
    throw ConfigError{"the application does not know the action " + quote(action) +
                      "\nhint: use the troth of its release"};
  }
}

Task<Json> carry_out(const Context& context, const Json& request, detail::Progress& progress) {
  if (request.at("version") != protocol_version) {
    throw ConfigError{
        "the application runs another release of Troth\nhint: use the troth command of that release"};
  }
  // An application that has just started may still be adding its resources.
  constexpr Duration start_up{2000};
  for (const Deadline deadline = after(start_up);
       Deadline::clock::now() < deadline && !missing_resources(context, request).empty();) {
    co_await sleep_for(progress_interval / 10);
  }

  if (request.contains("queue")) co_return co_await answer_about_a_queue(context, request);

  // A command changes only what it showed. The others may be waiting for their own `resolve`.
  const std::optional<TransactionId> only = parse_transaction_id(request.value("id", ""));
  Report report;
  Json answer;
  const std::string action = request.at("action");
  if (action == "status") {
    report = co_await context.recoverer.inspect();
  } else if (action != "history") {
    co_await intervene(context, request, answer);
    if (!request.contains("rehearse") && action != "retry" && action != "drop") {
      report = co_await context.recoverer.recover(&progress, only);
    }
  }
  for (const std::string& name : missing_resources(context, request)) {
    report.resources.push_back(
        {name, "the running application does not have it\nhint: restart that with this config"});
  }

  const std::vector<Intervention> history = co_await context.journal.interventions();
  const std::vector<Run> runs = co_await context.journal.runs();
  answer["report"] = to_json(report);
  answer["history"] = to_json(history);
  answer["inherited_runs"] = std::ranges::count(runs, RunState::inherited, &Run::state);
  answer["copies"] = copied_resources(context);
  answer["running"] = Json::array();
  for (const auto& transaction : context.live.transactions())
    answer["running"].push_back(to_string(transaction->id()));
  co_return answer;
}

Json failure(const char* kind, const std::exception& error) {
  return {{"error", error.what()}, {"kind", kind}};
}

Task<> work(const Context& context, const Json& request, detail::Progress& progress, Json& answer,
            const Event& done) {
  try {
    answer = co_await carry_out(context, request, progress);
  } catch (const IllegalState& error) {
    answer = failure("refused", error);
  } catch (const std::exception& error) {
    answer = failure("failed", error);
  }
  done.set();
}

Task<> keep_posted(const detail::Progress& progress, const OnProgress& on_progress, const Event& done) {
  while (!done.is_set()) {
    co_await wait({.event = &done, .deadline = after(progress_interval)});
    on_progress(progress.done, progress.total);
  }
}

}  // namespace

Task<Json> answer(const Context& context, const Json& request, const OnProgress& on_progress) {
  Json result;
  detail::Progress progress;
  const Event done;
  std::vector<Task<>> tasks;
  tasks.push_back(work(context, request, progress, result, done));
  tasks.push_back(keep_posted(progress, on_progress, done));
  co_await all(std::move(tasks));
  co_return result;
}

}  // namespace troth::control

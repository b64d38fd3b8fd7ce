// One process at a time has a queue open, so these ask that process, if there is one.

#include "config/values.hpp"
#include "tools/troth/consent.hpp"
#include "tools/troth/render.hpp"

namespace troth::command {
namespace {

std::vector<std::string> queues_of(const config::Plan& plan, const Arguments& arguments) {
  std::vector<std::string> names;
  for (const auto& queue : plan.queues) names.push_back(queue.first);
  if (arguments.resource.empty()) return names;
  if (plan.queues.contains(arguments.resource)) return {arguments.resource};
  throw IllegalState{"the config has no queue named " + quote(arguments.resource) + "\n" +
                     (names.empty() ? "hint: it has none" : config::hint_from(arguments.resource, names))};
}

Output depths_of(const config::Plan& plan, const std::vector<std::string>& queues) {
  Json list = Json::array();
  bool is_well = true;
  for (const std::string& name : queues) {
    Json entry{{"name", name}};
    try {
      entry["topics"] = ask(plan, {{"action", "topics"}, {"queue", name}})["topics"];
      for (const Json& topic : entry["topics"]) is_well = is_well && topic["dead"] == 0;
    } catch (const Error& error) {
      entry["error"] = error.what();
      is_well = false;
    }
    list.push_back(std::move(entry));
  }
  return {is_well ? 0 : 1, {{"queues", list}}, render_queues(list)};
}

}  // namespace

Output topics(const config::Plan& plan, const Arguments& arguments) {
  return depths_of(plan, queues_of(plan, arguments));
}

Output requeue(const config::Plan& plan, const Arguments& arguments) {
  if (arguments.all != arguments.id.empty()) throw IllegalState{"requeue needs either a topic or --all"};
  const std::vector<std::string> queues = queues_of(plan, arguments);
  std::uint64_t count = 0;
  for (const std::string& name : queues) {
    Json request{{"action", "requeue"}, {"queue", name}};
    // JSON cannot carry every byte.
    if (!arguments.all) request["topic"] = printable(arguments.id);
    count += ask(plan, with_warrant(std::move(request), arguments))["moved"].get<std::uint64_t>();
  }
  if (count == 0 && !arguments.all) {
    throw IllegalState{"topic " + quote(arguments.id) +
                       " has no dead letter that is free\nhint: `troth topics` lists them"};
  }
  Output output = depths_of(plan, queues);
  output.json["changed"] = count;
  output.text = "Moved " + std::to_string(count) + " back.\n\n" + output.text;
  return output;
}

}  // namespace troth::command

#include "tools/troth/client.hpp"

#include "coordinator/control/socket.hpp"
#include "coordinator/runtime.hpp"

namespace troth::command {
namespace {

/// A working application sends its progress ten times a second.
constexpr Duration longest_silence{5000};
/// An application takes the lock before it listens, and stops listening before it lets go.
constexpr Duration longest_changeover{5000};

/// It has no folder if no application listens for such a request.
control::Address address_for(const config::Plan& plan, const Json& request) {
  if (!plan.shared_journal || !request.contains("queue")) return {plan.journal};
  return {plan.queues.at(request["queue"]), control::Address::Kind::abstract};
}

/// Nothing if no application is there, or if it ended in the middle. Then the request is marked as a repeat.
std::optional<Json> ask_application(const config::Plan& plan, Json& request,
                                    const control::OnProgress& on_progress) {
  const control::Address address = address_for(plan, request);
  if (address.folder.empty()) return std::nullopt;
  std::optional<control::Socket> socket = control::Socket::connect(address);
  if (!socket) return std::nullopt;
  socket->write_line(control::dump(request));
  block_on(socket->flush(after(longest_silence)));
  for (;;) {
    const Deadline deadline = after(longest_silence);
    const std::optional<std::string> line = block_on(socket->read_line(deadline, SIZE_MAX));
    if (!line && Deadline::clock::now() < deadline) {
      request["repeat"] = true;
      return std::nullopt;
    }
    if (!line) {
      throw ResourceError{"the application holds the " +
                          std::string{plan.shared_journal ? "queue " : "journal "} +
                          quote(address.folder.native()) +
                          " and does not answer\nhint: if it is frozen, continue it or kill it"};
    }
    Json message = Json::parse(*line);
    if (!message.is_array()) return message;
    on_progress(message.at(0), message.at(1));
  }
}

Json ask_here(const config::Plan& plan, const Json& request, const control::OnProgress& on_progress) {
  const bool only_looks = request["action"] == "status" || request["action"] == "history" ||
                          request["action"] == "topics" || request.contains("rehearse");
  const Manager manager = config::open_as_a_tool(plan, only_looks ? Access::read_only : Access::existing);
  return block_on(control::answer(detail::ManagerAccess::control(manager), request, on_progress));
}

}  // namespace

Json ask(const config::Plan& plan, Json request, const control::OnProgress& on_progress) {
  request["version"] = control::protocol_version;
  request["resources"] = Json::array();
  for (const config::Plan::Resource& resource : plan.resources) request["resources"].push_back(resource.name);

  std::optional<Json> answer;
  for (const Deadline deadline = after(longest_changeover); !answer;) {
    try {
      answer = ask_application(plan, request, on_progress);
      if (!answer) answer = ask_here(plan, request, on_progress);
    } catch (const Locked&) {
      if (Deadline::clock::now() > deadline && !control::Socket::connect({plan.journal})) throw;
    }
  }
  if (!answer->contains("error")) return std::move(*answer);
  const std::string message = answer->at("error");
  // The first try may have done it all.
  if (request.contains("repeat") && !request.contains("rehearse") &&
      message.ends_with("is not unfinished any more")) {
    return ask(plan, {{"action", "recover"}, {"id", request.value("id", "")}}, on_progress);
  }
  if (answer->at("kind") == "refused") throw IllegalState{message};
  throw ResourceError{message};
}

}  // namespace troth::command

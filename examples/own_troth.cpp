// A `troth` command that also knows one of the application's own resource types.
#include <troth/command.hpp>
#include <troth/queue.hpp>

// [own_troth]
int main(int argc, char** argv) {
  const troth::ResourceType mailbox = [](troth::Settings& settings) -> troth::ResourceBuilder {
    const auto folder = settings.required(&troth::Settings::path, "folder");
    return [folder](troth::Manager& manager, const std::string& name, troth::Access access) {
      manager.add<troth::Queue>(name, folder, troth::QueueOptions{.access = access});
    };
  };
  return troth::command_main(argc, argv, {{"mailbox", mailbox}});
}
// [end]

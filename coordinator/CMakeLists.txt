target_sources(troth_core PRIVATE
  control/interventions.cpp
  control/report_json.cpp
  control/server.cpp
  control/service.cpp
  control/socket.cpp
  control/topics.cpp
  protocol/commit.cpp
  protocol/recovery.cpp
  protocol/wait_graph.cpp
  recovery/backlog.cpp
  recovery/life_signs.cpp
  recovery/pass.cpp
  recovery/recoverer.cpp
  recovery/report.cpp
  runtime/alarms.cpp
  runtime/causes.cpp
  runtime/committer.cpp
  runtime/deadlock_detector.cpp
  runtime/live_set.cpp
  runtime/manager.cpp
  runtime/resource.cpp
  runtime/run_keeper.cpp
  runtime/run_notebook.cpp
  runtime/runtime.cpp
  runtime/transaction.cpp
  scopes/ancestry.cpp
  scopes/attributes.cpp
  scopes/callback_list.cpp
  scopes/frame.cpp
  scopes/frame_close.cpp
  scopes/frame_open.cpp
  scopes/options.cpp
  scopes/rules.cpp
  scopes/scope.cpp
  scopes/scoped_transaction.cpp
  scopes/transactional.cpp
)
target_link_libraries(troth_core PRIVATE $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)

troth_library(asio coroutines/async_run.cpp)
target_link_libraries(troth_asio PUBLIC troth::core Boost::headers)

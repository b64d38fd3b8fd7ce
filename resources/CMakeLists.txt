add_subdirectory(postgres)
add_subdirectory(queue)

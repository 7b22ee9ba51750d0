<?xml version="1.0"?>
<!-- For the Windows Task Scheduler: starts the daemon at boot. docs/service.md says how to install it. -->
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo>
    <Description>Live Raman unmixing</Description>
  </RegistrationInfo>
  <Triggers>
    <BootTrigger>
      <!-- While the daemon runs, these starts are ignored. If it has died, one revives it. -->
      <Repetition>
        <Interval>PT1M</Interval>
      </Repetition>
    </BootTrigger>
  </Triggers>
  <Principals>
    <Principal id="Service">
      <!-- LOCAL SERVICE -->
      <UserId>S-1-5-19</UserId>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <!-- The default ends a task after three days. -->
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <!-- Normal. The default, 7, puts the processor and the disk at everybody else's service first. -->
    <Priority>4</Priority>
  </Settings>
  <Actions Context="Service">
    <Exec>
      <Command>C:\osu\Scripts\osu.exe</Command>
      <Arguments>serve --config C:\osu\osu.toml --data-dir C:\osu\data --log-file C:\osu\data\daemon.log</Arguments>
    </Exec>
  </Actions>
</Task>
